"""The cost of a draw of `auto` under each copula with Weibull margins, over AMH's, on one core."""

from common import D1, MODEL, begin, show, study

# Kendall's tau is about 0.3, or for FGM 0.11.
TRUTHS = {
    "fgm": {"dependence": 0.5},
    "clayton": {"dependence": 0.85},
    "frank": {"dependence": 2.9},
    "gumbel": {"dependence": 1.43},
    "positive_stable": {"dependence": 0.7},
    "joe": {"dependence": 1.77},
    "bb1": {"dependence": 0.4, "power": 1.2},
    "gaussian": {"dependence": 0.45},
}


def seconds_a_draw(copula: str, truth: dict[str, float]) -> float:
    seconds, result = study("auto", repeats=2, model=MODEL.replace(copula=copula), truth=truth, replicates=60)
    return seconds / result.runs["sweeps"].sum()


begin()
show("amh: microseconds a draw", 1e6 * seconds_a_draw("amh", D1))
for name, changes in TRUTHS.items():
    show(f"{name}, over amh", seconds_a_draw(name, D1 | changes) / seconds_a_draw("amh", D1), "target at most 3")
