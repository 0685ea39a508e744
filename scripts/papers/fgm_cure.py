"""Suzuki, Louzada and Cancho (2013): our study, the influence analysis, the retinopathy data and its priors."""

import math

import pandas as pd
from common import Paper, design, free_summary, main, with_error

import jaxcop as jc

TRUTH = design("fgm-cure")[1]["paper"]
CRITERIA = ["eaic", "ebic", "dic", "lpml"]
# The paper's cases count from 1. For each, the members that it perturbs.
MEMBERS = {42: [2], 90: [2], 107: [1], 120: [1, 2]}
DATA_SETS = {"a": [], "b": [107], "c": [90], "d": [120], "e": [90, 107], "f": [107, 120], "g": [90, 107, 120]}
DATA_SETS |= {"h": [42], "i": [42, 120]}
# Table 5's divergences, in the order of DATA_SETS.
PRINTED_KL = [4.9, 2.7, 6.7, 2.0, 5.6, 0.8, 4.7, 0.5, 0.7, 1.6, 2.2, 0.6, 4.6]
# Table 7, for the original data and then the perturbed.
PRINTED_CRITERIA = {
    ("fgm", "weibull"): [(1668.7, 1698.2, 1657, -828.2), (1685.2, 1714.7, 1670, -838.3)],
    ("fgm", "exponential"): [(1665.3, 1688.3, 1657, -828.8), (1677.4, 1700.4, 1668, -835.4)],
    ("positive_stable", "weibull"): [(1672.4, 1701.9, 1662, -831.2), (1682.5, 1712.1, 1668, -836.6)],
    ("positive_stable", "exponential"): [(1671.1, 1700.6, 1659, -830.2), (1679.3, 1702.2, 1671, -836.8)],
    ("independence", "weibull"): [(1682.9, 1709.2, 1673, -837.2), (1694.6, 1720.9, 1684, -843.3)],
    ("independence", "exponential"): [(1677.4, 1697.1, 1671, -835.8), (1690.0, 1709.7, 1682, -842.9)],
}
# Table 6's means under the exponential, for the original data.
PRINTED_MEANS = (0.026, -0.523, -0.433, 0.017, 0.199, 0.350, 0.813)
OTHER_PRIORS = [("rate", "gamma(1, 0.1)"), ("rate", "gamma(0.1, 0.1)"), ("causes", "normal(0, 3)")]


def model(copula: str, margins: str, covariate: str, **changed: str) -> jc.Model:
    priors = dict.fromkeys(jc.Model(None, margins).parameter_names(), "gamma(1, 0.001)")
    priors |= {"causes": f"normal(0, {math.sqrt(1000)})"} | changed
    return jc.Model(copula, margins, cure="promotion", formulas={"causes": covariate}, priors=priors)


def study(paper: Paper) -> None:
    result = paper.study()
    summary = result.summary()
    paper.table("study", summary)
    rows = []
    for name, part in summary.query("parameter in @TRUTH").groupby("parameter", sort=False):
        row = {"parameter": name, "true": f"{TRUTH[name]:.3f}"}
        for measure in ("bias", "rmse", "coverage"):
            for one in part.to_dict("records"):
                row[f"{measure}, {one['method']}"] = with_error(one[measure], one[f"{measure}_mcse"])
        rows.append(row)
    paper.table("study-excerpt", pd.DataFrame(rows))
    paper.table("study-overall", result.overall().drop(columns=["truth", "n", "censoring", "best"]))


def influence(paper: Paper) -> None:
    original = jc.simulate(
        model("fgm", "weibull", "x"), TRUTH, 160, "type1(time=10)", covariates={"x": "bernoulli(0.5)"}
    )
    rows = {case: _row_with_events(original, case) for case in MEMBERS}
    # Each shift is in the original data's standard deviations, whatever else has been perturbed.
    shifts = {
        case: jc.Outliers([row], MEMBERS[case]).apply(original).time - original.time for case, row in rows.items()
    }
    summaries, criteria, cases = [], [], []
    for copula in ["fgm"] if paper.options.quick else ["fgm", "positive_stable", "frank", "clayton"]:
        for label, perturbed in DATA_SETS.items():
            time = original.time + sum(shifts[case] for case in perturbed)
            post = jc.fit(model(copula, "weibull", "x"), jc.Data(time, original.event, original.covariates), chains=2)
            keys, shown = {"copula": copula, "data": label}, perturbed or list(MEMBERS)
            summaries.append(free_summary(post, interval="hpd").assign(**keys))
            criteria.append(keys | {name: post.criteria()[name] for name in CRITERIA} | {"status": post.status})
            table = post.influence().rename_axis("row")
            table["rank"] = table["kl"].rank(ascending=False).astype(int)
            cases.append(table.loc[[rows[case] for case in shown]].reset_index().assign(case=shown, **keys))
            paper.figure(f"influence-{copula}-{label}", jc.plots.influence(post))
    paper.table("influence-posteriors", pd.concat(summaries))
    paper.table("influence-criteria", pd.DataFrame(criteria), "%.1f")
    paper.table("influence-cases", pd.concat(cases))

    table = pd.concat(cases).query("data != 'a'")
    table["text"] = [f"{row.kl:.2f} [{row.rank}]" for row in table.itertuples()]
    wide = table.pivot(index=["data", "case"], columns="copula", values="text")[table["copula"].unique()]
    paper.table("influence-excerpt", wide.assign(printed=list(map(str, PRINTED_KL))).reset_index())


def _row_with_events(data: jc.Data, case: int) -> int:
    """The first row from the paper's case on that has events to perturb. Moving a cured time does nothing."""
    members = [member - 1 for member in MEMBERS[case]]
    return next(row for row in range(case - 1, data.n) if data.event[row, members].all())


def eyes(paper: Paper) -> None:
    original = jc.datasets.retinopathy()
    samples = {"original": original, "perturbed": jc.Outliers([99]).apply(original)}
    summaries, rows = [], []
    for copula, margins in [("fgm", "exponential")] if paper.options.quick else PRINTED_CRITERIA:
        for (label, data), theirs in zip(samples.items(), PRINTED_CRITERIA[copula, margins], strict=True):
            post = jc.fit(model(copula, margins, "adult"), data)
            keys, ours = {"data": label, "copula": copula, "margins": margins}, post.criteria()
            summaries.append(free_summary(post, interval="hpd").assign(**keys))
            beside = {name: f"{ours[name]:.1f} ({x})" for name, x in zip(CRITERIA, theirs, strict=True)}
            rows.append(keys | beside | {"KL of case 100": f"{post.influence()['kl'][99]:.2f}", "status": post.status})
            paper.figure(f"eyes-{copula}-{margins}-{label}", jc.plots.influence(post))
    paper.table("eyes", pd.concat(summaries))
    paper.table("eyes-criteria", pd.DataFrame(rows).sort_values("data", kind="stable"))


def priors(paper: Paper) -> None:
    """Change one prior at a time, in the FGM exponential model of the retinopathy data."""
    columns = {}
    for changed in [{}, *({name: prior} for name, prior in ([] if paper.options.quick else OTHER_PRIORS))]:
        post = jc.fit(model("fgm", "exponential", "adult", **changed), jc.datasets.retinopathy())
        table = free_summary(post).set_index("parameter")
        if not changed:
            columns["printed"] = pd.Series([f"{x:.3f}" for x in PRINTED_MEANS], table.index)
        label = ", ".join(f"{name} {prior}" for name, prior in changed.items()) or "the paper's priors"
        means = [with_error(row.mean, row.mcse, 4 if "rate" in row.Index else 3) for row in table.itertuples()]
        columns[label] = pd.Series([*means, post.status], [*table.index, "status"])
    paper.table("priors", pd.DataFrame(columns).loc[[*table.index, "status"]].rename_axis("parameter").reset_index())


if __name__ == "__main__":
    main("fgm-cure", __doc__, {"study": study, "influence": influence, "eyes": eyes, "priors": priors})
