"""Saraiva, Suzuki and Milan (2018): the study's tables, the samplers' speed, and the retinopathy analysis."""

import pandas as pd
from common import CELL, ROOT, SWEEPS, Paper, design, free_summary, main, paired_rmse, printed, with_error

import jaxcop as jc

MODEL, TRUTHS = design("amh-weibull")
D1 = TRUTHS["D1"]
# Table A1, for 25 uncensored pairs. Its slice sampler is the one on a grid.
PRINTED_ESS = {"imh": (25.4, 1149.9, 105.9), "rwm": (1741.7, 3493.7, 111.2), "grid_slice": (4547.7, 4110.0, 112.2)}
# Table 3's means and RMSE, and Table 4's ESS of the first shape.
PRINTED_EYES = {
    "imh": (0.7624, 0.0186, 0.8399, 0.0294, 0.7159, 0.4227, 5.5),
    "rwm": (0.7757, 0.0179, 0.8308, 0.0310, 0.7148, 0.4619, 159.9),
    "grid_slice": (0.6438, 0.0289, 0.7015, 0.0494, 0.7266, 0.3562, 791.1),
}


def study(paper: Paper) -> None:
    result = paper.study()
    exact = pd.read_csv(ROOT / "tests" / "reference" / "amh-weibull-rmse.csv").rename(columns={"rmse": "exact"})
    rmse = result.overall().drop(columns=["boundary", "no_maximum", "best"])
    rmse = rmse.merge(printed("amh-weibull-rmse"), how="left").merge(exact, how="left")
    paper.table("rmse", rmse)

    shown = rmse.query("n in (25, 250) and censoring in (0, 0.3) and method != 'grid_slice'")
    ours = shown.assign(text=list(map(with_error, shown["rmse"], shown["rmse_mcse"])))
    ours = ours.pivot(index=CELL, columns="method", values="text")[list(shown["method"].unique())]
    theirs = shown.query("method == 'rwm'").set_index(CELL)
    beside = {"exact": theirs["exact"], "printed": theirs["printed"], "printed √5": theirs["printed"] * 5**0.5}
    paper.table("rmse-excerpt", ours.join(pd.DataFrame(beside).map("{:.3f}".format)).reset_index())
    paper.table("paired", paired_rmse(result, [("imh", "auto"), ("rwm", "auto"), ("slice", "auto"), ("slice", "rwm")]))

    summary = result.summary().query("parameter in @D1")
    measures = [name + suffix for name in ("bias", "coverage", "ess") for suffix in ("", "_mcse")]
    paper.table("parameters", summary[[*CELL, "method", "parameter", *measures, "iat"]], "%.4g")
    paper.table("ess", _ess_beside_printed(summary.query("truth == 'D1' and n == 25 and censoring == 0")))
    chosen = ["shape_1", "rate_1", "dependence"]
    paper.figure("study", jc.plots.study(result, ["rmse", "coverage", "ess"], chosen, truth="D1", censoring=0.2))


def _ess_beside_printed(cell: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for method, part in cell.set_index("parameter").groupby("method", sort=False):
        row = {"method": method}
        for k, name in enumerate(("shape_1", "rate_1", "dependence")):
            theirs = f" ({PRINTED_ESS[method][k]:,.0f})" if method in PRINTED_ESS else ""
            row[f"ESS of {name}"] = with_error(*part.loc[name, ["ess", "ess_mcse"]], 0) + theirs
        rows.append(row | {"mean sd of shape_1": with_error(*part.loc["shape_1", ["mean_sd", "mean_sd_mcse"]])})
    return pd.DataFrame(rows)


def speed(paper: Paper) -> None:
    """Run this part alone, on one core of a quiet machine."""
    methods = [*map(paper.sweep, SWEEPS[:3]), "auto"]
    result = jc.study.run(MODEL, D1, 100, 0.2, methods, replicates=100)
    table, runs = result.efficiency().set_index("method"), result.runs.groupby("method")
    shape = result.summary().query("parameter == 'shape_1'").set_index("method")["ess"]
    columns = {
        "shape_1 ESS a sweep": shape / runs["sweeps"].mean(),
        "worst ESS a sweep": table["ess_per_sweep"],
        "shape_1 ESS a second": shape / table["seconds"],
        "worst ESS a second": table["ess_per_second"],
    }
    rounded = pd.DataFrame(columns).loc[table.index].map(lambda x: f"{float(f'{x:.2g}'):,g}")
    paper.table("speed", rounded.reset_index())


def eyes(paper: Paper) -> None:
    data, summaries, rows = jc.datasets.retinopathy(), [], []
    for name in (*SWEEPS, "auto"):
        post = jc.fit(MODEL, data, paper.sweep(name) if name in SWEEPS else name, chains=2)
        table = free_summary(post, extra=["coda_ess", "gelman_rubin"]).assign(method=name)
        summaries.append(table)
        means = [with_error(row.mean, row.mcse, 4 if "rate" in row.parameter else 3) for row in table.itertuples()]
        # The paper's RMSE leaves out the 1/n, and its ESS is that of one chain.
        rows.append([name, *means, f"{post.kaplan_meier_rmse() * data.n**0.5:.3f}", f"{table['coda_ess'][0] / 2:,.0f}"])
        if name in PRINTED_EYES:
            rows.append([f"{name}, printed", *map(str, PRINTED_EYES[name])])
        paper.chain_figures(f"eyes-{name}", post)
        paper.figure(f"eyes-{name}-survival", jc.plots.survival(post))
    paper.table("eyes", pd.concat(summaries))
    paper.table("eyes-means", pd.DataFrame(rows, columns=["method", *D1, "RMSE √n", "ESS of shape_1"]))


if __name__ == "__main__":
    main("amh-weibull", __doc__, {"study": study, "speed": speed, "eyes": eyes})
