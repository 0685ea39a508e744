"""Saraiva and Suzuki (2017): the study's tables, and the reduction cell and leukaemia analyses."""

import pandas as pd
from common import CELL, SWEEPS, Paper, design, free_summary, main, paired_rmse, printed, with_error

import jaxcop as jc

MODEL, TRUTHS = design("weibull")
FILES = {"reduction_cells.csv": ("days", "status"), "leucemia.txt": (2, 3)}
# Tables 2 and 12, for 25 uncensored times: the shape's acceptance in percent, and its ESS.
PRINTED_MIXING = {"imh": (0.542, 11.3), "rwm": (19.391, 2419.7), "grid_slice": (100, 3012.6)}
# Tables 4 and 6: the shape, the rate, and the "RMSE", which is a mean squared error.
PRINTED = {
    "reduction_cells.csv": {
        "mle": (2.57623, 0.23570, 0.00133),
        "imh": (2.56527, 0.24831, 0.00082),
        "rwm": (2.54808, 0.25082, 0.00076),
        "grid_slice": (2.52090, 0.25404, 0.00071),
    },
    "leucemia.txt": {
        "mle": (1.05635, 0.20683, 0.00042),
        "imh": (1.05038, 0.20793, 0.00041),
        "rwm": (1.05232, 0.20855, 0.00041),
        "grid_slice": (1.05337, 0.20840, 0.00041),
    },
}


def study(paper: Paper) -> None:
    result = paper.study()
    summary = result.summary()
    rmse = _rmse(result, summary).merge(printed("weibull-rmse"), how="left")
    paper.table("rmse", rmse)
    shown = rmse.query("n in (25, 200) and censoring in (0, 0.3) and method != 'grid_slice'")
    texts = [f"{with_error(row.rmse, row.rmse_mcse)} ({row.printed:.3f})" for row in shown.itertuples()]
    table = shown.assign(text=texts).pivot(index=CELL, columns="method", values="text")
    paper.table("rmse-excerpt", table.loc[shown["truth"].unique(), shown["method"].unique()].reset_index())
    paper.table("paired", paired_rmse(result, [("mle", "rwm"), ("imh", "rwm"), ("slice", "rwm")]))

    shapes = summary.query("parameter == 'shape'")
    measures = ["mean", "mean_mcse", "mean_sd", "coverage", "acceptance", "ess", "ess_mcse", "iat"]
    paper.table("shape", shapes[[*CELL, "method", *measures]], "%.4g")
    paper.table("mixing", _mixing(paper, shapes))
    paper.figure("study", jc.plots.study(result, truth="table_2", censoring=0.2))


def _rmse(result: jc.study.StudyResult, summary: pd.DataFrame) -> pd.DataFrame:
    """As `overall()` has it, except that Table 10 scores the scale in place of the rate."""
    rows = result.replicates.merge(summary[[*CELL, "method", "parameter", "true"]])
    second = rows["truth"].map(lambda truth: "scale" if truth == "table_10" else "rate")
    rows = rows[(rows["parameter"] == "shape") | (rows["parameter"] == second)]
    rows = rows.query("status not in ('failed', 'no_maximum')").eval("square = (estimate - true) ** 2")
    squares = rows.groupby([*CELL, "method", "replicate"], sort=False)["square"].sum()
    by_cell = squares.groupby([*CELL, "method"], sort=False)
    rmse = by_cell.mean() ** 0.5
    return pd.DataFrame({"rmse": rmse, "rmse_mcse": by_cell.sem() / (2 * rmse)}).reset_index()


def _mixing(paper: Paper, shapes: pd.DataFrame) -> pd.DataFrame:
    """One cell's samplers beside the printed ones, and `imh` again under the priors of the authors' later paper."""
    cell = shapes.query("truth == 'table_2' and n == 25 and censoring == 0 and method != 'mle'")
    vaguer = MODEL.replace(priors=dict.fromkeys(("shape", "rate"), "gamma(0.01, 0.01)"))
    again = jc.study.run(vaguer, TRUTHS["table_2"], 25, methods={"imh": paper.sweep("imh")}, replicates=1000)
    rows = []
    for prior, part in (("0.1", cell), ("0.01", again.summary().query("parameter == 'shape'"))):
        for row in part.itertuples():
            mixing = [f"{100 * row.acceptance:.2f}", with_error(row.ess, row.ess_mcse, 0)]
            if row.method in PRINTED_MIXING:
                mixing = [f"{x} ({y:,g})" for x, y in zip(mixing, PRINTED_MIXING[row.method], strict=True)]
            rows.append([row.method, f"Gamma({prior}, {prior})", *mixing, with_error(row.mean_sd, row.mean_sd_mcse)])
    return pd.DataFrame(rows, columns=["method", "priors", "accepted, %", "ESS", "mean sd"])


def data(paper: Paper) -> None:
    summaries, rows = [], []
    for file, columns in FILES.items():
        times, stem = jc.read(paper.options.data / file, *columns), file.partition(".")[0]
        for name in ("mle", *SWEEPS):
            if name == "mle":
                fit = jc.mle(MODEL, times)
                estimates = [f"{x:.4f}" for x in fit.estimates.values()]
            else:
                fit = jc.fit(MODEL, times, paper.sweep(name), chains=2)
                summaries.append(free_summary(fit, extra=["coda_ess"]).assign(data=stem, method=name))
                estimates = [with_error(row.mean, row.mcse, 4) for row in summaries[-1].itertuples()]
                paper.chain_figures(f"{stem}-{name}", fit)
            paper.figure(f"{stem}-{name}-survival", jc.plots.survival(fit))
            ours = [*estimates, f"{fit.kaplan_meier_rmse() ** 2:.5f}"]
            if name in PRINTED[file]:
                ours = [f"{x} ({y:.5f})" for x, y in zip(ours, PRINTED[file][name], strict=True)]
            rows.append([stem, name, *ours])
    paper.table("data", pd.concat(summaries))
    paper.table("data-means", pd.DataFrame(rows, columns=["data", "method", "shape", "rate", "mean squared error"]))


if __name__ == "__main__":
    main("weibull", __doc__, {"study": study, "data": data})
