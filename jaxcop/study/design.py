"""The design of a study: its grid of cells, each with its precision and its size of batch."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict
from typing import Any

import jax
import numpy as np

from jaxcop.core.method import Method
from jaxcop.core.population import Population, Scheme, Truth
from jaxcop.core.problem import Description, Specification, needs_code
from jaxcop.engine import batches, hardware
from jaxcop.engine.hardware import DeviceChoice
from jaxcop.errors import InputError, check_choice, check_count
from jaxcop.samplers import Sampler
from jaxcop.saving import descriptions
from jaxcop.study import axes, simulating
from jaxcop.study.cell import Cell, describe_method
from jaxcop.study.estimator import Estimator
from jaxcop.study.replicate import ProgramSpec, Settings, resolve_method

# What a row of the result takes while the table is put together.
_ROW_BYTES = 400
# How many an executor's workers are taken to be.
_REMOTE_WORKERS = 8


class Design:
    """Takes the arguments of `run` that decide its numbers."""

    def __init__(
        self,
        model: Specification,
        *,
        truth: object,
        n: object,
        censoring: object,
        methods: object,
        replicates: int,
        seed: int,
        fit: object,
        settings: Settings,
        simulation: Mapping[str, object],
        precision: str,
        device: DeviceChoice = None,
        layout: str | None = None,
        only: object = None,
        executor: Executor | None = None,
    ) -> None:
        self.settings, self.precision = settings, precision
        self.devices = hardware.Devices.of_workers(executor, device) if executor else hardware.Devices.found(device)
        #: Where this process runs its own small programs.
        self.local_device = "cpu:0" if executor else self.devices.names[0]
        self.threads = max(len(self.devices.names), hardware.cores() if self.devices.platform == "cpu" else 1)
        self.workers = _REMOTE_WORKERS if executor else self.threads
        self.wide = hardware.is_wide(self.devices, layout)
        self.replicates = check_count("replicates", replicates)
        self.seed = check_count("seed", seed, 0)
        check_choice("precision", precision, hardware.PRECISIONS)
        self.populations = [simulating.population_of(model, size, **simulation) for size in axes.listed("n", n)]
        self.model = model
        for code in self.populations[0].own_code.values():
            code.check_unchanged()
        given = axes.listed("censoring", censoring)
        # Each size has its say, since a scheme may ask for more than the least of them has.
        *_, self.schemes = ([population.scheme(item) for item in given] for population in self.populations)
        axes.check_distinct("n", [population.n for population in self.populations])
        axes.check_distinct("censoring", [scheme.label for scheme in self.schemes])
        self.methods = axes.labelled("methods", methods, resolve_method, lambda method: method.name)
        self.only = axes.restrictions(only, self.methods, self.populations[0])
        self.fitted = None if fit is None else axes.labelled("fit", fit, self.populations[0].rival, lambda m: m.label)
        self._samplers: dict[tuple[str, int], Method] = {}
        #: For each size, the fitted models with their user's code held as it behaves now.
        self._snapshots = {
            x.n: {k: x.snapshot_of(fitted._as_given()) for k, fitted in (self.fitted or {}).items()} or {"": x.model}
            for x in self.populations
        }
        with jax.default_device(hardware.devices(self.local_device)[0]):
            self.truths = {label: self.populations[0].check_truth(x) for label, x in axes.truths(truth).items()}
            self.cells = [cell for label in self.truths for cell in self._cells_of(label)]
        if not self.cells:
            raise InputError(f"only={self.only} leaves no method a cell of the grid.")
        #: The methods that `only` leaves no cell.
        self.idle = [label for label in self.methods if all(c.labels["method"] != label for c in self.cells)]

    def check_memory(self, workers: int) -> None:
        """By estimates, on the host. In the wide layout each call is checked against XLA's own plan."""
        rows = self.replicates * sum(len(cell.true_values) for cell in self.cells)
        advice = "Ask for fewer replicates, or split the grid into several studies."
        hardware.check_memory(rows * _ROW_BYTES, hardware.host_memory(), f"A table of {rows:,} rows", advice)
        if workers and self.devices.platform == "cpu":
            for cell in self.cells:
                kept, working = self._bytes(cell.spec)
                needed = (kept * (1 if self.wide else cell.batch_size) + working) * workers
                what = f"{cell.labels['method']!r} with n = {cell.spec.population.n:,}"
                hardware.check_memory(needed, self.devices.memory, what, "Lower n, or keep fewer draws.")

    def identity(self) -> dict[str, Any]:
        """What must be equal for two runs to be parts of one study."""
        return {
            "model": self.model._description(),
            "seed": self.seed,
            "precision": self.precision,
            "settings": asdict(self.settings),
            "simulation": self.populations[0].describe(),
        }

    def labelled(self) -> dict[str, dict[str, Any]]:
        """What each label stands for. A study may gain labels, but none may change its meaning."""
        return {
            "truth": self.truths,
            "methods": {label: describe_method(method) for label, method in self.methods.items()},
            "fit": {label: model._description() for label, model in (self.fitted or {}).items()},
        }

    def describe(self) -> dict[str, Any]:
        """The whole design as JSON, which `rebuild` reads."""
        grid = {"n": [s.n for s in self.populations], "censoring": [s.label for s in self.schemes]}
        more = {"replicates": self.replicates, "layout": "wide" if self.wide else "grouped", "only": self.only}
        fitted = {cell.labels.get("model", self.model.label): cell for cell in self.cells}
        priors = {label: cell.problem.prior_words() for label, cell in fitted.items()}
        quantities = [cell.spec.quantities for cell in self.cells]
        ends = {
            k: [x for x in (r.lower, r.upper) if abs(x) < np.inf]
            for q in quantities
            for k, r in zip(q.names, q.ranges, strict=True)
        }
        return self.identity() | self.labelled() | grid | more | {"priors": priors, "ends": ends}

    @classmethod
    def rebuild(cls, record: Mapping[str, Any], families: Sequence[object], label: str, method: object) -> "Design":
        """The design of a saved study, with the one method of that label."""

        def model_of(description: Description) -> Specification:
            if (model := descriptions.rebuild_model(description, families)) is None:
                raise needs_code(description)
            return model

        return cls(
            model_of(record["model"]),
            methods={label: method},
            fit={label: model_of(x) for label, x in record["fit"].items()} or None,
            settings=Settings(**record["settings"]),
            simulation=descriptions.codec_for(record["model"]).simulation_from(record["simulation"]),
            **{name: record[name] for name in ("truth", "n", "censoring", "replicates", "seed", "precision", "layout")},
        )

    def _cells_of(self, label: str) -> Iterator[Cell]:
        truth = self.truths[label]
        under = self.populations[0].under(truth, "float32" if self._asked_precision == "float32" else "float64")
        for population, scheme in itertools.product(self.populations, self.schemes):
            population.check_cell(under, scheme)
            place = {"truth": label, "n": population.n, "censoring": scheme.label}
            address = simulating.address(self.seed, truth, population.n, scheme)
            for labels, model, spec in self._fits(population, truth, scheme):
                if any(place[axis] not in allowed for axis, allowed in self.only.get(labels["method"], {}).items()):
                    continue
                how = self._precision(spec, scheme, under), self._batch_size(spec)
                true_values = population.true_values(spec.problem, under)
                yield Cell(place | labels, model, spec, truth, scheme, address, *how, true_values)

    def _fits(
        self, population: Population, truth: Mapping[str, float], scheme: Scheme
    ) -> Iterator[tuple[dict[str, str], Specification, ProgramSpec]]:
        for model_label, model in self._snapshots[population.n].items():
            problem = population.problem_of(model)
            population.check_fitted(problem, scheme)
            for label, method in self.methods.items():
                method.check_applies(problem)
                known = self._snapshot(label, population, problem.dimension, truth, scheme)
                spec = ProgramSpec(population, model, known, self.settings, self.wide)
                yield ({"model": model_label} if self.fitted else {}) | {"method": label}, model, spec

    def _snapshot(
        self, label: str, population: Population, parameters: int, truth: Mapping[str, float], scheme: Scheme
    ) -> Method:
        """A method with its user's function held as it behaves now. A sampler's serves every cell."""
        if isinstance(method := self.methods[label], Estimator):
            return method.snapshot_for(
                lambda: population.as_traced(simulating.shapes(population, scheme)),
                lambda: [population.as_traced(x) for x in simulating.probes(population, truth, scheme)],
            )
        if (label, parameters) not in self._samplers:
            self._samplers[label, parameters] = method.snapshot(parameters, self.settings.chains)
        return self._samplers[label, parameters]

    @property
    def _asked_precision(self) -> str:
        """Every method must see the same data, even where those depend on the precision."""
        is_forced = not self.populations[0].is_precision_free and any(x.needs_float64 for x in self.methods.values())
        return "float64" if is_forced else self.precision

    def _precision(self, spec: ProgramSpec, scheme: Scheme, under: Truth) -> str:
        asked = "float64" if spec.method.needs_float64 else self._asked_precision
        if asked != "auto":
            return asked
        return "float32" if spec.population.suits_float32(spec.problem, scheme, under) else "float64"

    def _bytes(self, spec: ProgramSpec) -> tuple[float, float]:
        chains, method = self.settings.chains, spec.method
        draws = chains * method.kept(chains) if isinstance(method, Sampler) else 0
        return batches.bytes_for(spec.population.rows, len(spec.problem.names), draws, method)

    def joint_size(self, spec: ProgramSpec, replicates: int) -> int:
        """In the wide layout: how many of a program's replicates, from all its cells, go into one call."""
        bytes_each = sum(self._bytes(spec)) / 4
        return batches.wide_size(bytes_each, self.devices.memory, replicates, len(self.devices.names))

    def _batch_size(self, spec: ProgramSpec) -> int:
        if self.wide:
            return self.joint_size(spec, self.replicates)
        population, kept = spec.population, self._bytes(spec)[0]
        return batches.size(population.rows, population.row_width, kept, spec.method, self.replicates, self.workers)
