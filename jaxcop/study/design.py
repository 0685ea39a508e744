"""The design of a study: its grid of cells, each with its precision and its size of batch."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxcop.engine import batches, hardware
from jaxcop.errors import InputError, check_choice, check_count
from jaxcop.fitting import methods
from jaxcop.model import Model, prior, quantities
from jaxcop.samplers import Sampler
from jaxcop.saving import descriptions
from jaxcop.simulation import censoring as schemes
from jaxcop.simulation import simulating
from jaxcop.simulation.population import Population
from jaxcop.study import axes, digests, precision
from jaxcop.study.cell import Cell, describe_method
from jaxcop.study.replicate import Replicate, Settings, resolve_method

# What a row of the result takes while the table is put together.
_ROW_BYTES = 400


class Design:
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
        self.populations = [Population(model, size, **simulation) for size in axes.listed("n", n)]
        self.schemes = [schemes.resolve(item) for item in axes.listed("censoring", censoring)]
        axes.check_distinct("n", [population.n for population in self.populations])
        axes.check_distinct("censoring", [scheme.label for scheme in self.schemes])
        self.truths = {label: self.populations[0].check_truth(x) for label, x in axes.truths(truth).items()}
        self.methods = axes.labelled("methods", methods, resolve_method, lambda method: method.name)
        self.only = axes.restrictions(only, self.methods)
        self.fitted = None if fit is None else axes.labelled("fit", fit, self._fitted_model, lambda m: m.label)
        self.devices = hardware.devices(device)
        self.wide = hardware.is_wide(self.devices[0], layout)
        self.cells = [cell for label in self.truths for cell in self._cells_of(label)]
        if not self.cells:
            raise InputError(f"only={self.only} leaves no method a cell of the grid.")
        #: The methods that `only` leaves no cell.
        self.idle = [label for label in self.methods if all(c.labels["method"] != label for c in self.cells)]

    def check_memory(self, workers: int) -> None:
        rows = self.replicates * sum(len(cell.true_values) for cell in self.cells)
        advice = "Ask for fewer replicates, or split the grid into several studies."
        hardware.check_memory(rows * _ROW_BYTES, hardware.host_memory(), f"A table of {rows:,} rows", advice)
        for cell in self.cells if workers else ():
            kept, working = self._bytes(cell.replicate)
            needed = (cell.batch_size * kept + working) * (workers if self.devices[0].platform == "cpu" else 1)
            what = f"{cell.labels['method']!r} with n = {cell.replicate.population.n:,}"
            hardware.check_memory(needed, hardware.memory(self.devices[0]), what, "Lower n, or keep fewer draws.")

    def identity(self) -> dict[str, Any]:
        """What must be equal for two runs to be parts of one study."""
        function = self.populations[0].covariates.function
        simulation = self.populations[0].describe()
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
        """The whole design as JSON, which `rebuild` reads."""
        grid = {"n": [s.n for s in self.populations], "censoring": [s.label for s in self.schemes]}
        more = {"replicates": self.replicates, "layout": "wide" if self.wide else "grouped", "only": self.only}
        priors = {
            cell.labels.get("model", self.model.label): prior.describe(cell.replicate.structure, cell.model.priors)
            for cell in self.cells
        }
        return self.identity() | self.labelled() | grid | more | {"priors": priors}

    @classmethod
    def rebuild(cls, record: Mapping[str, Any], families: Sequence[Any], method: str) -> "Design":
        """The design of a saved study, for one of its methods."""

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
            simulation=Population.arguments_from(record["simulation"]),
            **{name: record[name] for name in ("truth", "n", "censoring", "replicates", "seed", "precision", "layout")},
        )

    def _fitted_model(self, model: Any) -> Model:
        model = self.model.replace(copula=model) if isinstance(model, str) else model
        if not isinstance(model, Model) or len(model.margins) != len(self.model.margins):
            raise InputError(
                f"fit takes copula names, or models with as many lifetimes as the true one, not {model!r}."
            )
        return model

    def _cells_of(self, label: str) -> Iterator[Cell]:
        truth, first = self.truths[label], self.populations[0]
        survey = simulating.survey(first, truth)
        names = quantities.of(first.structure).names
        true_values = dict(zip(names, [*truth.values(), *survey.derived.tolist()], strict=True))
        for population, scheme in itertools.product(self.populations, self.schemes):
            simulating.check_cell(population, survey, scheme)
            place = {"truth": label, "n": population.n, "censoring": scheme.label}
            address = simulating.address(self.seed, truth, population.n, scheme)
            for labels, model, replicate in self._fits(population):
                if any(place[axis] not in allowed for axis, allowed in self.only.get(labels["method"], {}).items()):
                    continue
                how = (
                    precision.choose(self.precision, replicate, scheme, true_values, survey),
                    self._batch_size(replicate),
                )
                yield Cell(
                    place | labels, model, replicate, truth, scheme, address, *how, _true_values(replicate, true_values)
                )

    def _fits(self, population: Population) -> Iterator[tuple[dict[str, str], Model, Replicate]]:
        models = self.fitted or {"": self.model}
        for (model_label, model), (label, method) in itertools.product(models.items(), self.methods.items()):
            replicate = Replicate(population, model, method, self.settings, self.wide)
            methods.check_applies(method, replicate.structure, population.entry is not None)
            yield ({"model": model_label} if self.fitted else {}) | {"method": label}, model, replicate

    def _bytes(self, replicate: Replicate) -> tuple[float, float]:
        chains = self.settings.chains
        draws = chains * replicate.method.kept(chains) if isinstance(replicate.method, Sampler) else 0
        return batches.bytes_for(
            replicate.population.n, len(replicate.structure.names), draws, self.wide, replicate.method
        )

    def _batch_size(self, replicate: Replicate) -> int:
        device = self.devices[0]
        device_bytes = None if device.platform == "cpu" else hardware.memory(device)
        return batches.size(
            replicate.population.n,
            len(replicate.model.margins),
            self._bytes(replicate)[0],
            replicate.method,
            device_bytes,
        )


def _true_values(replicate: Replicate, known: Mapping[str, float]) -> tuple[float, ...]:
    """A parameter has a true value only if its family, and its covariates, are the true ones."""
    fitted, foreign = replicate.structure, set()
    forms = fitted.form, replicate.population.structure.form
    for member in (None, *range(len(fitted.form.margins))):
        families = [form.copula if member is None else form.margins[member] for form in forms]
        with_formula = [{group.base for group in form.groups_of(member) if group.width} for form in forms]
        if families[0] != families[1] or with_formula[0] != with_formula[1]:
            foreign |= {name for group in fitted.form.groups_of(member) for name in fitted.names_of(group)}
    return tuple(np.nan if name in foreign else known.get(name, np.nan) for name in replicate.quantities.names)
