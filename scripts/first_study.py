"""What `scripts/run` does without arguments: one cell of the AMH-Weibull paper's study, and what its tables show."""

import sys
import textwrap
import warnings

import pandas as pd

import jaxcop as jc
from jaxcop.lifetimes import papers

SAMPLERS = {
    "imh": "an independence sampler, which proposes from the prior",
    "rwm": "a random walk",
    "slice": "a slice sampler",
}
PLAN = (
    "This repeats one cell of the study of Saraiva, Suzuki and Milan (2018). It simulates 200 data sets of 100 paired "
    "lifetimes, a fifth of them censored, and samples each posterior for 55,000 sweeps by three methods: "
    + "; ".join(f"{name}, {words}" for name, words in SAMPLERS.items())
    + ". It takes one to two minutes on two cores, and compiles for the first part of that."
)


def reading(overall: pd.DataFrame, efficiency: pd.DataFrame) -> list[str]:
    """A few sentences on a study's `overall()` and `efficiency()`."""
    table = overall.set_index("method").join(efficiency.set_index("method")[["ess", "ess_per_second"]])
    counts = table[["ok", "not_mixed", "failed"]].sum(axis=1)
    if table["best"].any():
        verdict = f"{table['best'].idxmax()} has the least, by more than Monte Carlo noise"
    else:
        verdict = "no method beats both others by more than Monte Carlo noise"
    sentences = [
        f"rmse is the error of the posterior means. It runs from {table['rmse'].min():.3f} to "
        f"{table['rmse'].max():.3f}, and {verdict}.",
        f"ess is how many independent draws a chain is worth. {table['ess'].idxmax()} gives the most for a chain "
        f"({table['ess'].max():,.0f}), and {table['ess_per_second'].idxmax()} the most for a second "
        f"({table['ess_per_second'].max():,.0f}).",
    ]
    for name, row in table[table["not_mixed"] > 0].iterrows():
        share = f"{row['not_mixed']} of {counts[name]} data sets"
        sentences.append(f"{name} has not mixed in {share}, with a mean ess of {row['ess']:,.0f}.")
        if name == "imh":
            sentences[-1] += (
                " That is the paper's own finding, and no fault: a vague prior rarely proposes a good value."
            )
    return sentences


def main() -> None:
    print(textwrap.fill(PLAN, 100), end="\n\n", file=sys.stderr, flush=True)
    jc.enable_cache()
    study = papers.specification("amh-weibull")
    cell = {"truth": {"D1": study["truth"]["D1"]}, "n": 100, "censoring": 0.2, "methods": list(SAMPLERS), "only": {}}
    with warnings.catch_warnings():
        # The closing sentences explain the chains that have not mixed.
        warnings.filterwarnings("ignore", ".*have not mixed", jc.ConvergenceWarning)
        result = jc.study.run(**papers.arguments(study | cell), progress=True)
    overall, efficiency = result.overall(), result.efficiency()
    print(*result._heading(), "", jc.report.table(overall), jc.report.table(efficiency), sep="\n")
    print(*(textwrap.fill(sentence, 100) for sentence in reading(overall, efficiency)), sep="\n\n")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        sys.exit(130)
