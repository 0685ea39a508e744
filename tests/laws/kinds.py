"""The kinds of data and of model, and a model with its data for any crossing of them.

The data are drawn here in NumPy, from a gamma frailty and Weibull margins, so they owe nothing to jaxcop.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import jaxcop as jc

LAYOUTS = ("single", "pair", "cluster")
#: The kinds whose baseline is not one Weibull.
BASELINES = ("cox", "smooth", "strata")
FEATURES = (
    *("terminal", "entry", "intervals", "weights", "cure", "shared", "fixed", "formulas", "two_steps", "robust"),
    *("competing", "spells", *BASELINES),
)
#: A `Target` takes none of the others, and has a module of its own.
KINDS = (*LAYOUTS, *FEATURES, "target")
#: Two values of one argument cannot meet.
ALTERNATIVES = {*itertools.combinations(LAYOUTS, 2), ("terminal", "competing"), ("cox", "smooth")}

#: The pairs of kinds that every entry point must refuse, with a word of the cause.
REFUSED = {
    ("single", "terminal"): "pairs",
    ("single", "competing"): "pairs",
    ("single", "shared"): "two members",
    ("cluster", "terminal"): "Clusters",
    ("cluster", "competing"): "Clusters",
    ("cluster", "intervals"): "Clusters",
    ("cluster", "shared"): "share every parameter",
    ("terminal", "two_steps"): "biased",
    ("entry", "two_steps"): "biased",
    ("two_steps", "competing"): "biased",
    ("intervals", "competing"): "intervals|visits",
    ("intervals", "spells"): "intervals|visits",
    ("intervals", "cox"): "intervals",
    ("cure", "cox"): "no cure",
}
#: Every pair of kinds that is not refused meets in one of these.
SAMPLE = [
    "single entry intervals weights formulas robust smooth strata",
    "single cure fixed two_steps",
    "pair terminal entry weights shared formulas robust",
    "pair terminal intervals cure fixed",
    "pair intervals shared formulas two_steps",
    "pair entry cure fixed shared",
    "cluster weights cure fixed formulas two_steps robust",
    "single spells cox",
    "cluster entry spells smooth",
    "cluster weights fixed two_steps robust spells cox strata",
    "pair entry weights shared fixed robust competing spells cox strata",
    "pair cure shared fixed competing smooth",
    "pair terminal cox strata",
    "pair terminal cure spells smooth strata",
    "pair two_steps smooth",
]
SHAPE, DEPENDENCE, CURED = 1.3, 1.5, 0.25
SLOPES = {"x": 0.4, "trt": -0.5}
COLUMNS = ("x", "trt", "arm", "centre")


def every_pair():
    """The crossings of just two kinds. Two features meet in pairs of lifetimes."""
    found = {}
    for pair in itertools.combinations((*LAYOUTS, *FEATURES), 2):
        if pair not in ALTERNATIVES and pair not in REFUSED:
            crossing = Crossing.of(pair)
            found.setdefault(crossing.kinds, crossing.name)
    return list(found.values())


@dataclass(frozen=True)
class View:
    """Another way to write down the same data. No answer may depend on it, once it is translated back."""

    time_unit: float = 1.0
    covariate_unit: float = 1.0
    is_relabelled: bool = False
    repeats_rows: bool = False
    splits_spells: bool = False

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

    @classmethod
    def of(cls, pair):
        return cls(" ".join(pair if pair[0] in LAYOUTS else ("pair", *pair)))

    @property
    def kinds(self):
        """Spells and other baselines come with formulas."""
        named = frozenset(self.name.split())
        return named | {"formulas"} if named & {"spells", *BASELINES} else named

    def __contains__(self, kind):
        return kind in self.kinds

    def seen_as(self, **view):
        return replace(self, view=View(**view))

    def without(self, *kinds):
        return replace(self, name=" ".join(sorted(self.kinds - set(kinds))))

    @property
    def is_weibull(self):
        return not self.kinds & set(BASELINES)

    @property
    def is_independent(self):
        """Where two steps are biased, Cox margins take only the independence copula."""
        return "cox" in self and "single" not in self and bool(self.kinds & {"entry", "terminal", "competing"})

    @property
    def shape(self):
        """A constant hazard is both a Weibull's and a piecewise margin's."""
        return 1.0 if "smooth" in self else SHAPE

    @property
    def model(self):
        terms = {
            "x": True,
            "trt": "shared" in self or "cluster" in self,
            "arm": "cox" in self and "fixed" in self,
            "strata(centre) + offset(trt)": "strata" in self,
        }
        margin, fixed = "weibull", {"shape": self.shape}
        if "cox" in self:
            margin, fixed = "cox", {"rate[arm]": 0}
        elif "smooth" in self:
            margin, fixed = "piecewise(pieces=3)", {"ratio3": 1}
        return jc.Model(
            None if "single" in self else "independence" if self.is_independent else "clayton",
            margin,
            cure="mixture" if "cure" in self else None,
            formulas={"rate": " + ".join(x for x, is_in in terms.items() if is_in)} if "formulas" in self else None,
            shared="all" if "shared" in self else [],
            fixed=(fixed if "fixed" in self else {}) | self._fixed_dependence,
            clustered="cluster" in self,
        )

    @property
    def true_model(self):
        """What a study simulates from."""
        if self.is_weibull:
            return self.model
        return self.without(*BASELINES, "fixed").model.replace(copula=self.model.copula, fixed=self._fixed_dependence)

    @property
    def truth(self):
        values = {"shape": self.shape, "rate": 1.0, "cured": CURED, "dependence": DEPENDENCE, "Intercept": 0.0} | SLOPES
        names = self.true_model.parameter_names(Crossing(self.name).data)
        return {name: values[name.rstrip("]").rpartition("[")[2].partition("_")[0]] for name in names}

    @property
    def simulation(self):
        """The keywords of `jc.simulate` that give data of these kinds. Weights are not simulated."""
        covariates = {"x": "switch(exponential(1))" if "spells" in self else "normal(0, 1)"}
        covariates |= {"trt": (1, 0)} if "single" not in self else {}
        if not self.is_weibull:
            covariates = {"trt": 1, "arm": "bernoulli(0.5)", "centre": "bernoulli(0.5)"} | covariates
        return {
            "censoring": "visits(gap=0.4, count=10)" if "intervals" in self else "type1(time=4)",
            "covariates": covariates if "formulas" in self else None,
            "entry": "uniform(0, 0.3)" if "entry" in self else None,
            "terminal": "both" if "competing" in self else 2 if "terminal" in self else None,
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
        copies = np.arange(order.size) - np.searchsorted(order, order) if view.repeats_rows else 0 * order
        numbers = (order + self.size * copies)[:, None] + np.zeros_like(arrays["is_there"][order], int)
        columns = {name: x[order] for name, x in arrays.items() if name != "weights"} | {"number": numbers}
        columns["subject"] = numbers * 4 + np.arange(numbers.shape[1])
        columns["weights"] = arrays["weights"][order, None] + 0 * numbers
        if "spells" in self:
            columns = _as_spells(columns, 2 if view.splits_spells else 1)
        columns = {name: view.columns(x) for name, x in columns.items()}
        columns |= {name: view.time_unit * columns[name] for name in ("time", "upper", "entry")}
        columns["x"] = view.x(columns["x"])
        if "pair" in self:
            columns = {name: x[columns["is_there"].any(1)] for name, x in columns.items()}
            columns |= {name: columns[name][:, 0] for name in ("number", "weights")}
        else:
            columns = {name: x[columns["is_there"]] for name, x in columns.items()}

        labels = np.array([view.label(k) for k in columns["number"]])
        more = {"start" if "spells" in self else "entry": columns["entry"]}
        more |= {"cluster" if "cluster" in self else "subject" if "spells" in self else "ids": labels}
        more |= {"subject": columns["subject"]} if "cluster" in self and "spells" in self else {}
        return jc.Data(
            columns["time"],
            columns["event"],
            {name: columns[name] for name in COLUMNS},
            upper=columns["upper"],
            missing=~columns["is_there"],
            weights=columns["weights"] if "weights" in self and not view.repeats_rows else None,
            terminal="both" if "competing" in self else view.member(2) if "terminal" in self else None,
            **more,
        )

    def fit(self, fitter):
        more = {"sampler": "auto(ess=2000)", "chains": 1} if fitter is jc.fit else {"robust": "robust" in self}
        return fitter(self.model, self.data, two_step="two_steps" in self, **more)

    def true_lifetimes(self, random, shape, x, trt, later_x=None, switch=np.inf):
        """A row a pair or cluster. From the time `switch` on, `x` is `later_x`."""
        rates = [np.exp(SLOPES["x"] * x + SLOPES["trt"] * trt) for x in (x, x if later_x is None else later_x)]
        dependence = 1e-4 if self.is_independent else DEPENDENCE
        return lifetimes(random, shape, rates[0], self.shape, CURED * ("cure" in self), dependence, (switch, rates[1]))

    @property
    def _fixed_dependence(self):
        """Competing risks cannot tell it."""
        is_fixed = "competing" in self and not (self.is_independent or "single" in self)
        return {"kendall_tau": DEPENDENCE / (DEPENDENCE + 2)} if is_fixed else {}

    @cached_property
    def _arrays(self):
        random, shape = np.random.default_rng(1), (4 * self.size, 4 if "cluster" in self else 2)
        x, trt = random.normal(size=shape), np.resize([1.0, 0.0], shape)
        # These have a stream of their own, so that no kind moves the data of another.
        other = np.random.default_rng(3)
        later_x, centre = other.normal(size=shape), other.integers(0, 2, (shape[0], 1)) + np.zeros(shape)
        switch = other.uniform(0.3, 1.2, (shape[0], 1 if "competing" in self else shape[1])) + np.zeros(shape)
        time = self.true_lifetimes(random, shape, x, trt, *((later_x, switch) if "spells" in self else ()))
        entry = random.uniform(0, 0.3, (shape[0], 1)) * np.ones(shape) * ("entry" in self)
        end = entry + random.uniform(1, 7, (shape[0], 1))
        if "terminal" in self or "competing" in self:
            end[:, 0] = np.minimum(end[:, 0], time[:, 1])
        if "competing" in self:
            end[:, 1] = np.minimum(end[:, 1], time[:, 0])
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
        if "cluster" not in self:
            is_there = (np.arange(2) < (2 if "pair" in self else 1)) & np.ones(shape, bool)
        arrays = {"time": last, "event": event, "upper": upper, "entry": entry, "is_there": is_there}
        arrays |= {"x": x, "trt": trt, "arm": 1.0 * (x > 0), "centre": centre, "later_x": later_x, "switch": switch}
        arrays["weights"] = random.integers(1, 4, shape[0])
        is_seen = ((time > entry) | ~is_there).all(1)
        return {name: values[is_seen][: self.size] for name, values in arrays.items()}


def _as_spells(columns, parts):
    """Each row as two spells, before and after its switch, and each of those cut in so many parts."""
    entry, time = columns["entry"], columns["time"]
    middle, spells = np.minimum(columns["switch"], time), []
    for start, stop, x in ((entry, middle, columns["x"]), (middle, time, columns["later_x"])):
        for begin, end in itertools.pairwise(np.linspace(start, stop, parts + 1)):
            is_there, event = columns["is_there"] & (begin < end), columns["event"] & (end == time)
            spells.append(columns | {"entry": begin, "time": end, "event": event, "x": x, "is_there": is_there})
    return {name: np.concatenate([spell[name] for spell in spells]) for name in columns}


def lifetimes(random, shape, rate, power, cured, dependence=DEPENDENCE, change=(np.inf, 1.0)):
    """A row a pair or cluster: `S(t) = cured + (1 - cured) * exp(-rate * t**power)` under Clayton's copula.

    `change` has a time from which the hazard is that of another rate, and that rate.
    """
    frailty = random.gamma(1 / dependence, size=(shape[0], 1))
    survival, (switch, later_rate) = (1 + random.exponential(size=shape) / frailty) ** (-1 / dependence), change

    def curve(rate, time):
        return cured + (1 - cured) * np.exp(-rate * time ** np.asarray(power))

    def inverse(rate, survival):
        return (-np.log(np.maximum(survival - cured, 0) / (1 - cured)) / rate) ** (1 / np.asarray(power))

    with np.errstate(divide="ignore", invalid="ignore"):
        time = inverse(rate, survival)
        return np.where(
            time <= switch, time, inverse(later_rate, survival * curve(later_rate, switch) / curve(rate, switch))
        )
