"""Peres, Achcar and Martinez (2018): the coverage study, Tables 1 and 2, and the retinopathy analysis."""

import pandas as pd
from common import CELL, Paper, design, free_summary, main, with_error

import jaxcop as jc

TRUTHS = design("fgm-modified-weibull")[1]
FREE = list(TRUTHS["0"])
# The coverage that 1,000 replicates of a right interval give 95 times in 100.
BAND = (0.9365, 0.9635)
# Tables 1 and 2, by dependence and size: its estimate, standard error and posterior median.
PRINTED_SINGLE = {
    0.8: {50: (0.74, 0.49, 0.48), 100: (0.60, 0.49, 0.47), 200: (0.83, 0.39, 0.66), 300: (0.99, 0.30, 0.78)},
    -0.8: {50: (-0.66, 0.58, -0.48), 100: (-0.76, 0.35, -0.59), 200: (-0.83, 0.28, -0.70), 300: (-0.78, 0.20, -0.72)},
}
# Table 3: the dependence's estimate, AIC, the dependence's posterior median, and DIC.
PRINTED_EYES = {
    "modified_weibull": (0.435, 907.5, 0.622, 901.5),
    "weibull": (0.635, 900.6, 0.823, 898.0),
    "exponential": (0.665, 904.8, 0.805, 902.9),
    "rayleigh": (0.547, 1119.4, 0.694, 1119.0),
}


def model(margins: str) -> jc.Model:
    names = jc.Model(None, margins).parameter_names()
    return jc.Model("fgm", margins, priors=dict.fromkeys(names, "gamma(1, 1)"))


def study(paper: Paper) -> None:
    result = paper.study()
    summary = result.summary().query("parameter in @FREE")
    measures = [name + suffix for name in ("coverage", "bias", "mse") for suffix in ("", "_mcse")]
    dependence = summary.query("parameter == 'dependence'")
    paper.table("dependence", dependence[[*CELL, *measures, "boundary", "no_maximum", "failed"]], "%.4g")
    paper.table("parameters", summary[[*CELL, "parameter", *measures]], "%.4g")

    rows = []
    sizes = pd.cut(summary["n"], [0, 90, 290, 500], labels=["30 to 90", "100 to 290", "300 to 500"])
    for (censoring, size), part in summary.groupby(["censoring", sizes], sort=False, observed=True):
        row = {"censoring": censoring, "n": size}
        for kind in ("shape", "rate", "acceleration", "dependence"):
            coverage = part.loc[part["parameter"].str.startswith(kind), "coverage"]
            row[kind] = f"{coverage.mean():.3f} ({coverage.between(*BAND).mean():.0%})"
        shares = {kind: part[kind].mean() / result.record["replicates"] for kind in ("boundary", "failed")}
        rows.append(row | {"on a boundary": f"{shares['boundary']:.0%}", "left out": f"{shares['failed']:.2%}"})
    paper.table("coverage", pd.DataFrame(rows))
    for truth in result.record["truth"]:
        for name, parameters in (("all", FREE), ("some", ["shape_1", "acceleration_1", "dependence"])):
            figure = jc.plots.study(result, ["coverage", "bias", "mse"], parameters, truth=truth)
            paper.figure(f"study-{name}-{truth}", figure)


def both_fits(paper: Paper, label: str, margins: str, data: jc.Data) -> pd.DataFrame:
    best, post = jc.mle(model(margins), data), jc.fit(model(margins), data)
    paper.figure(f"{label}-mle-survival", jc.plots.survival(best))
    paper.figure(f"{label}-posterior-survival", jc.plots.survival(post))
    wald = best.summary(interval="natural").rename(columns={"lower": "wald_lower", "upper": "wald_upper"})
    table = free_summary(post).drop(columns=["iat", "rhat"]).join(wald, on="parameter")
    return table.assign(mle_status=best.status, aic=best.aic, dic=post.criteria()["dic"]).set_index("parameter")


def single(paper: Paper) -> None:
    tables, rows = [], []
    for dependence, by_size in PRINTED_SINGLE.items():
        for n in [50] if paper.options.quick else by_size:
            truth = TRUTHS[str(dependence)]
            data = jc.simulate(model("modified_weibull"), truth, n, "exponential(0.7)")
            table = both_fits(paper, f"single-{dependence}-{n}", "modified_weibull", data)
            tables.append(table.assign(n=n, true=truth, true_dependence=dependence).reset_index())
            ours = table.loc["dependence", ["estimate", "se", "median"]]
            covered = (table["lower"] < pd.Series(truth)) & (pd.Series(truth) < table["upper"])
            beside = [f"{x:.2f} ({y:.2f})" for x, y in zip(ours, by_size[n], strict=True)]
            rows.append([dependence, n, *beside, f"{covered.sum()} of {len(covered)}"])
    paper.table("single", pd.concat(tables))
    columns = ["dependence", "n", "estimate", "standard error", "posterior median", "truths in their intervals"]
    paper.table("single-dependence", pd.DataFrame(rows, columns=columns))


def eyes(paper: Paper) -> None:
    # The paper counts in years, and its member 1 is the untreated eye.
    months = jc.datasets.retinopathy()
    data = jc.Data(months.time[:, ::-1] / 12, months.event[:, ::-1], members=("control", "treated"))
    tables, rows = [], []
    for margins in ["exponential"] if paper.options.quick else PRINTED_EYES:
        table = both_fits(paper, f"eyes-{margins}", margins, data)
        tables.append(table.assign(margins=margins).reset_index())
        row = table.loc["dependence"]
        # A median's error is that of the mean, times about the root of pi / 2.
        median = with_error(row["median"], 1.25 * row["mcse"])
        ours = f"{row['estimate']:.3f}", f"{row['aic']:.1f}", median, f"{row['dic']:.1f}"
        rows.append([margins, *(f"{x} ({y})" for x, y in zip(ours, PRINTED_EYES[margins], strict=True))])
    paper.table("eyes", pd.concat(tables))
    columns = ["margins", "dependence, estimate", "AIC", "dependence, posterior median", "DIC"]
    paper.table("eyes-criteria", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main("fgm-modified-weibull", __doc__, {"study": study, "single": single, "eyes": eyes})
