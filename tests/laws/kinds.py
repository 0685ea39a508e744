"""The kinds of data and of model, and a model with its data for any crossing of them.

The data are drawn here in NumPy, from a gamma frailty and Weibull margins, so they owe nothing to jaxcop.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import jaxcop as jc

LAYOUTS = ("single", "pair", "cluster")
FEATURES = ("terminal", "entry", "intervals", "weights", "cure", "shared", "fixed", "formulas", "two_steps", "robust")
#: A `Target` takes none of the others, and has a module of its own.
KINDS = (*LAYOUTS, *FEATURES, "target")

#: The pairs of kinds that every entry point must refuse, with a word of the cause.
REFUSED = {
    ("single", "terminal"): "pairs",
    ("single", "shared"): "two members",
    ("cluster", "terminal"): "Clusters",
    ("cluster", "entry"): "Clusters",
    ("cluster", "intervals"): "Clusters",
    ("cluster", "shared"): "share every parameter",
    ("terminal", "two_steps"): "biased",
    ("entry", "two_steps"): "biased",
}
#: Every pair of kinds that is not refused meets in one of these.
SAMPLE = [
    "single entry intervals weights formulas robust",
    "single cure fixed two_steps",
    "pair terminal entry weights shared formulas robust",
    "pair terminal intervals cure fixed",
    "pair intervals shared formulas two_steps",
    "pair entry cure fixed shared",
    "cluster weights cure fixed formulas two_steps robust",
]
SHAPE, DEPENDENCE, CURED = 1.3, 1.5, 0.25
SLOPES = {"x": 0.4, "trt": -0.5}


def every_pair():
    """The crossings of just two kinds. Two features meet in pairs of lifetimes."""
    for first, second in itertools.combinations((*LAYOUTS, *FEATURES), 2):
        if second not in LAYOUTS and (first, second) not in REFUSED:
            yield f"{first} {second}" if first in LAYOUTS else f"pair {first} {second}"


@dataclass(frozen=True)
class View:
    """Another way to write down the same data. No answer may depend on it, once it is translated back."""

    time_unit: float = 1.0
    covariate_unit: float = 1.0
    is_relabelled: bool = False
    repeats_rows: bool = False

    def member(self, member, is_paired=True):
        return 3 - member if self.is_relabelled and is_paired and member in (1, 2) else member

    def columns(self, values):
        return np.asarray(values)[..., ::-1] if self.is_relabelled else np.asarray(values)

    def x(self, values):
        return self.covariate_unit * (np.asarray(values) + 5 * (self.covariate_unit != 1))

    def label(self, number):
        return f"unit {999 - number}" if self.is_relabelled else number


@dataclass(frozen=True)
class Crossing:
    name: str
    view: View = View()
    size: int = 220

    def __contains__(self, kind):
        return kind in self.name.split()

    def seen_as(self, **view):
        return replace(self, view=View(**view))

    @property
    def model(self):
        shared = "all" if "shared" in self else []
        formula = "x + trt" if "shared" in self or "cluster" in self else "x"
        return jc.Model(
            None if "single" in self else "clayton",
            "weibull",
            cure="mixture" if "cure" in self else None,
            formulas={"rate": formula} if "formulas" in self else None,
            shared=shared,
            fixed={"shape": SHAPE} if "fixed" in self else None,
            clustered="cluster" in self,
        )

    @property
    def truth(self):
        values = {"shape": SHAPE, "rate": 1.0, "cured": CURED, "dependence": DEPENDENCE, "Intercept": 0.0} | SLOPES
        names = self.model.parameter_names(Crossing(self.name).data)
        return {name: values[name.rstrip("]").rpartition("[")[2].partition("_")[0]] for name in names}

    @property
    def simulation(self):
        """The keywords of `jc.simulate` that give data of these kinds. Weights are not simulated."""
        covariates = {"x": "normal(0, 1)", "trt": (1, 0)} if "single" not in self else {"x": "normal(0, 1)"}
        return {
            "censoring": "visits(gap=0.4, count=10)" if "intervals" in self else "type1(time=4)",
            "covariates": covariates if "formulas" in self else None,
            "entry": "uniform(0, 0.3)" if "entry" in self else None,
            "terminal": 2 if "terminal" in self else None,
            "cluster_size": [2, 3] if "cluster" in self else None,
        }

    @property
    def order(self):
        """For each pair or cluster as the view lists them, its number in the plain data."""
        numbers, weights = np.arange(self.size), self._arrays["weights"]
        if self.view.repeats_rows:
            return numbers.repeat(weights)
        return np.random.default_rng(0).permutation(numbers) if self.view.is_relabelled else numbers

    @cached_property
    def data(self):
        view, order, arrays = self.view, self.order, self._arrays
        times = {name: view.time_unit * view.columns(arrays[name][order]) for name in ("time", "upper", "entry")}
        columns = times | {name: view.columns(arrays[name][order]) for name in ("event", "trt", "arm")}
        columns["x"] = view.x(view.columns(arrays["x"][order]))
        copies = np.arange(order.size) - np.searchsorted(order, order) if view.repeats_rows else 0 * order
        labels = np.array([view.label(k) for k in order + self.size * copies])
        weights = arrays["weights"][order] if "weights" in self and not view.repeats_rows else None
        more = {"ids": labels, "terminal": view.member(2) if "terminal" in self else None}
        if "cluster" in self:
            is_there = view.columns(arrays["is_there"][order])
            columns = {name: x[is_there] for name, x in columns.items()}
            weights = None if weights is None else weights.repeat(is_there.sum(1))
            more = {"cluster": labels.repeat(is_there.sum(1)), "terminal": more["terminal"]}
        elif "single" in self:
            columns = {name: view.columns(x)[:, 0] for name, x in columns.items()}
        covariates = {name: columns.pop(name) for name in ("x", "trt", "arm")}
        return jc.Data(covariates=covariates, weights=weights, **columns, **more)

    def fit(self, fitter):
        more = {"sampler": "auto(ess=2000)", "chains": 1} if fitter is jc.fit else {"robust": "robust" in self}
        return fitter(self.model, self.data, two_step="two_steps" in self, **more)

    @cached_property
    def _arrays(self):
        random, shape = np.random.default_rng(1), (4 * self.size, 4 if "cluster" in self else 2)
        x, trt = random.normal(size=shape), np.resize([1.0, 0.0], shape)
        time = lifetimes(random, shape, np.exp(SLOPES["x"] * x + SLOPES["trt"] * trt), SHAPE, CURED * ("cure" in self))
        entry = random.uniform(0, 0.3, (shape[0], 1)) * np.ones(shape) * ("entry" in self)
        end = entry + random.uniform(1, 7, (shape[0], 1))
        if "terminal" in self:
            end[:, 0] = np.minimum(end[:, 0], time[:, 1])
        event, last, upper = time <= end, np.minimum(time, end), np.full(shape, np.inf)
        if "intervals" in self:
            is_interval = event & (random.random(shape) < 0.6)
            is_interval[:, 1] &= "terminal" not in self
            upper = np.where(is_interval, np.minimum(np.ceil(last / 0.4) * 0.4, end), np.inf)
            last, event = (
                np.where(is_interval, np.maximum(np.floor(last / 0.4) * 0.4, entry), last),
                event & ~is_interval,
            )
        is_there = np.arange(shape[1]) <= random.integers(0, shape[1], (shape[0], 1))
        arrays = {
            "time": last,
            "event": event,
            "upper": upper,
            "entry": entry,
            "x": x,
            "trt": trt,
            "arm": 1.0 * (x > 0),
            "is_there": is_there,
        }
        arrays["weights"] = random.integers(1, 4, shape[0])
        is_seen = (time > entry)[:, : 1 if "single" in self else None].all(1)
        return {name: values[is_seen][: self.size] for name, values in arrays.items()}


def lifetimes(random, shape, rate, power, cured, dependence=DEPENDENCE):
    """A row a pair or cluster: `S(t) = cured + (1 - cured) * exp(-rate * t**power)` under Clayton's copula."""
    frailty = random.gamma(1 / dependence, size=(shape[0], 1))
    survival = (1 + random.exponential(size=shape) / frailty) ** (-1 / dependence)
    with np.errstate(divide="ignore"):
        return (-np.log(np.maximum(survival - cured, 0) / (1 - cured)) / rate) ** (1 / np.asarray(power))
