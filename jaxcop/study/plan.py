"""A study laid out as a grid of series, each with its precision and its size of block."""

import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from jaxcop.core.method import Method
from jaxcop.engine import blocks, hardware
from jaxcop.errors import InputError, check_choice, check_count
from jaxcop.inference import descriptions, methods, simulating
from jaxcop.model import Model, prior, quantities
from jaxcop.samplers import Sampler
from jaxcop.simulation import censoring as schemes
from jaxcop.simulation.censoring import Censoring
from jaxcop.simulation.scenario import Scenario
from jaxcop.study import axes, digests
from jaxcop.study.estimator import Estimator
from jaxcop.study.programs import Job, Settings, resolve_method
from jaxcop.study.tasks import Task

# float32 is used only up to this many pairs: the log-likelihood then errs by a few thousandths.
_FLOAT32_PAIRS = 20_000
# What a row of the result takes while the table is put together.
_ROW_BYTES = 400


@dataclass(frozen=True, eq=False)
class Series:
    """The replicates of one cell under one method."""

    labels: dict[str, Any]
    job: Job
    truth: dict[str, float]
    censoring: Censoring
    address: list[Any]
    precision: str
    size: int
    #: The true value of each reported quantity; NaN where the fitted model's has no counterpart.
    targets: tuple[float, ...]

    @property
    def digest(self) -> str:
        """Names its checkpoints. Labels count only for a user's code, which nothing else tells apart."""
        model, method = self.job.model, self.job.method
        identity: list[Any] = [self.address, model.to_dict(), describe_method(method), self.precision]
        if isinstance(method, Estimator) or descriptions.own_families(model):
            identity += [self.labels.get("model"), self.labels["method"]]
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]

    @property
    def effort(self) -> float:
        """A replicate's rough cost, for the progress bar."""
        return self.job.method.effort * self.job.scenario.n

    def task(self, numbers: range, device: str) -> Task:
        return Task(self.job, self.truth, self.censoring, self.address, numbers, self.size, self.precision, device)


class Plan:
    """Takes the arguments of `run` that decide its numbers."""

    def __init__(
        self,
        model: Model,
        *,
        truth: Any,
        n: Any,
        censoring: Any,
        methods: Any,
        replicates: int,
        seed: int,
        fit: Any,
        settings: Settings,
        simulation: Mapping[str, Any],
        precision: str,
        device: Any = None,
        layout: str | None = None,
        only: Any = None,
    ) -> None:
        self.model, self.settings, self.precision = model, settings, precision
        self.replicates = check_count("replicates", replicates)
        self.seed = check_count("seed", seed, 0)
        check_choice("precision", precision, hardware.PRECISIONS)
        self.scenarios = [Scenario(model, size, **simulation) for size in axes.listed("n", n)]
        self.schemes = [schemes.resolve(item) for item in axes.listed("censoring", censoring)]
        axes.check_distinct("n", [scenario.n for scenario in self.scenarios])
        axes.check_distinct("censoring", [scheme.label for scheme in self.schemes])
        self.truths = {label: self.scenarios[0].check_truth(x) for label, x in axes.truths(truth).items()}
        self.methods = axes.labelled("methods", methods, resolve_method, lambda method: method.name)
        self.only = axes.restrictions(only, self.methods)
        self.fitted = None if fit is None else axes.labelled("fit", fit, self._fitted_model, lambda m: m.label)
        self.devices = hardware.devices(device)
        self.wide = hardware.is_wide(self.devices[0], layout)
        self.series = [series for label in self.truths for series in self._series_of(label)]
        if not self.series:
            raise InputError(f"only={self.only} leaves no method a cell of the grid.")
        #: The methods that `only` leaves no cell.
        self.idle = [label for label in self.methods if all(s.labels["method"] != label for s in self.series)]

    def check_memory(self, workers: int) -> None:
        rows = self.replicates * sum(len(series.targets) for series in self.series)
        advice = "Ask for fewer replicates, or split the grid into several studies."
        hardware.check_memory(rows * _ROW_BYTES, hardware.host_memory(), f"A table of {rows:,} rows", advice)
        for series in self.series if workers else ():
            kept, working = self._bytes(series.job)
            needed = (series.size * kept + working) * (workers if self.devices[0].platform == "cpu" else 1)
            what = f"{series.labels['method']!r} with n = {series.job.scenario.n:,}"
            hardware.check_memory(needed, hardware.memory(self.devices[0]), what, "Lower n, or keep fewer draws.")

    def identity(self) -> dict[str, Any]:
        """What must be equal for two runs to be parts of one study."""
        function = self.scenarios[0].covariates.function
        simulation = self.scenarios[0].describe()
        if function is not None:
            simulation["covariates"] = f"function {digests.of_function(function)}"
        return {
            "model": digests.identify_model(self.model),
            "seed": self.seed,
            "precision": self.precision,
            "settings": asdict(self.settings),
            "simulation": simulation,
        }

    def labelled(self) -> dict[str, dict[str, Any]]:
        """What each label stands for. A study may gain labels, but none may change its meaning."""
        return {
            "truth": self.truths,
            "methods": {label: describe_method(method) for label, method in self.methods.items()},
            "fit": {label: digests.identify_model(model) for label, model in (self.fitted or {}).items()},
        }

    def describe(self) -> dict[str, Any]:
        """The whole plan as JSON, which `rebuild` reads."""
        grid = {"n": [s.n for s in self.scenarios], "censoring": [s.label for s in self.schemes]}
        more = {"replicates": self.replicates, "layout": "wide" if self.wide else "grouped", "only": self.only}
        priors = {s.labels.get("model", self.model.label): prior.describe(s.job.structure) for s in self.series}
        return self.identity() | self.labelled() | grid | more | {"priors": priors}

    @classmethod
    def rebuild(cls, record: Mapping[str, Any], families: Sequence[Any], method: str) -> "Plan":
        """The plan of a saved study, for one of its methods."""

        def model_of(description: Mapping[str, Any]) -> Model:
            if (model := descriptions.rebuild_model(description, families)) is None:
                raise descriptions.needs_families(description)
            return model

        is_estimator = record["methods"][method].startswith("estimator ")
        if is_estimator or isinstance(record["simulation"]["covariates"], str):
            raise InputError("Functions are not saved. Run the study again, with the same out=, and replay from that.")
        return cls(
            model_of(record["model"]),
            methods={method: record["methods"][method]},
            fit={label: model_of(x) for label, x in record["fit"].items()} or None,
            settings=Settings(**record["settings"]),
            simulation=Scenario.arguments_from(record["simulation"]),
            **{name: record[name] for name in ("truth", "n", "censoring", "replicates", "seed", "precision", "layout")},
        )

    def _fitted_model(self, model: Any) -> Model:
        model = self.model.replace(copula=model) if isinstance(model, str) else model
        if not isinstance(model, Model) or len(model.margins) != len(self.model.margins):
            raise InputError(
                f"fit takes copula names, or models with as many lifetimes as the true one, not {model!r}."
            )
        return model

    def _series_of(self, label: str) -> Iterator[Series]:
        truth, first = self.truths[label], self.scenarios[0]
        survey = simulating.survey(first, truth)
        true_values = dict(zip(quantities.names(first.structure), survey.quantities.tolist(), strict=True))
        for scenario, scheme in itertools.product(self.scenarios, self.schemes):
            simulating.check_cell(scenario, survey, scheme)
            cell = {"truth": label, "n": scenario.n, "censoring": scheme.label}
            address = simulating.address(self.seed, truth, scenario.n, scheme)
            for labels, job in self._jobs(scenario):
                if any(cell[axis] not in allowed for axis, allowed in self.only.get(labels["method"], {}).items()):
                    continue
                precision, size = self._precision(job, scheme, true_values, survey), self._size(job)
                yield Series(cell | labels, job, truth, scheme, address, precision, size, _targets(job, true_values))

    def _jobs(self, scenario: Scenario) -> Iterator[tuple[dict[str, str], Job]]:
        models = self.fitted or {"": self.model}
        for (model_label, model), (label, method) in itertools.product(models.items(), self.methods.items()):
            job = Job(scenario, model, method, self.settings, self.wide)
            methods.check_applies(method, job.structure, scenario.entry is not None)
            yield ({"model": model_label} if self.fitted else {}) | {"method": label}, job

    def _precision(
        self, job: Job, scheme: Censoring, true_values: Mapping[str, float], survey: simulating.Survey
    ) -> str:
        """float32 where nothing in the cell comes near its limits of range or of rounding."""
        if job.method.needs_float64 or self.precision != "auto":
            return "float64" if job.method.needs_float64 else self.precision
        scenario, structures = job.scenario, (job.structure, job.scenario.structure)
        families = [family for s in structures for family in (s.copula, *s.margins) if family]
        is_plain = scenario.entry is None and not scenario.example_covariates
        sizes = [abs(true_values[name]) for name in scenario.structure.names if true_values[name]]
        is_moderate = all(1e-4 <= size <= 1e4 for size in sizes) and survey.log_time_reach < 25
        is_moderate = is_moderate and abs(true_values.get("kendall_tau", 0)) <= 0.8
        # Few events give a posterior whose tails leave float32's range.
        has_events = scheme.setting == "share" and scenario.n * (1 - scheme.value) >= 15
        is_safe = scenario.n <= _FLOAT32_PAIRS and all(family.float32_safe for family in families)
        return "float32" if is_plain and is_moderate and has_events and is_safe else "float64"

    def _bytes(self, job: Job) -> tuple[float, float]:
        chains = self.settings.chains
        draws = chains * job.method.kept(chains) if isinstance(job.method, Sampler) else 0
        return blocks.bytes_for(job.scenario.n, len(job.structure.names), draws, self.wide, job.method)

    def _size(self, job: Job) -> int:
        device = self.devices[0]
        device_bytes = None if device.platform == "cpu" else hardware.memory(device)
        return blocks.size(job.scenario.n, len(job.model.margins), self._bytes(job)[0], job.method, device_bytes)


def describe_method(method: Method) -> str:
    return method.describe() if isinstance(method, Estimator) else methods.describe(method)


def _targets(job: Job, true_values: Mapping[str, float]) -> tuple[float, ...]:
    """A parameter has a true value only if its family, and its covariates, are the true ones."""
    fitted, true = job.structure, job.scenario.structure
    foreign = set()
    for member in (None, *range(len(fitted.margins))):
        families = [s.copula if member is None else s.margins[member] for s in (fitted, true)]
        designs = [{b.base: b.design for b in s.blocks_of(member) if b.design} for s in (fitted, true)]
        if families[0] != families[1] or designs[0].keys() != designs[1].keys():
            foreign |= {name for block in fitted.blocks_of(member) for name in block.names}
    return tuple(np.nan if name in foreign else true_values.get(name, np.nan) for name in job.names)
