"""The result of a study."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcop.core import snapshots
from jaxcop.core.method import Method
from jaxcop.core.population import Censoring
from jaxcop.core.problem import Specification
from jaxcop.display import Displayed
from jaxcop.errors import ConvergenceWarning, InputError, check_choice, check_count, check_number, unknown
from jaxcop.fitting import criteria, evidence
from jaxcop.fitting.bayes import BayesFit
from jaxcop.fitting.running import maximise
from jaxcop.optimise import MLE
from jaxcop.optimise.intervals import critical_value
from jaxcop.samplers import Sampler
from jaxcop.saving import descriptions, folders
from jaxcop.study import released, tables
from jaxcop.study.batch import Batch, Columns
from jaxcop.study.cell import Cell, describe_method
from jaxcop.study.design import Design
from jaxcop.study.estimator import Estimator, as_rows
from jaxcop.study.replicate import FIELDS
from jaxcop.study.tables import CellResult

_SAME_ESTIMATE = 1e-3
_TROUBLES = {
    "not_mixed": "have not mixed, and still count in the averages",
    "no_maximum": "have no finite maximum within the parameters' ranges, and are left out of the averages",
    "failed": "failed, and are left out of the averages",
}


class Replay(NamedTuple):
    """One replicate's data and its full fit.

    For an estimator, `fit` is what it returns. It is None if the data have too few events to place a spline's knots.
    """

    data: Any
    fit: Any


class StudyResult(Displayed):
    """The summaries of every replicate of a study, and tables made from them.

    Attributes:
        record: The study's arguments, priors, device and library versions.
        warnings: What is doubtful about it, in plain words.
    """

    _kind = "study"

    def __init__(
        self,
        results: Sequence[CellResult],
        record: Mapping[str, Any],
        design: Design | None,
        families: Sequence[object] = (),
    ) -> None:
        self._cells, self.record, self._design, self._families = results, dict(record), design, families
        self.warnings = (*_warnings(results), *self.record.get("doubts", ()))

    @classmethod
    def from_batches(cls, design: Design, batches: dict[Cell, list[Columns]]) -> "StudyResult":
        """Put finished batches in order. `jc.study.run` is the way to make a result."""
        results = []
        fitted = {cell.labels.get("model"): cell for cell in design.cells if cell.spec.has_evidence}
        prior_terms = {label: evidence.prior_term(cell.problem) for label, cell in fitted.items()}
        for cell in design.cells:
            runs, rows = _joined(batches.pop(cell), design.replicates), cell.spec.quantities
            runs["precision"] = np.full(design.replicates, cell.precision, dtype=object)
            if cell.spec.has_evidence:
                runs.update(prior_terms[cell.labels.get("model")].added_to(runs))  # type: ignore[arg-type]
            fields = {name: runs.pop(name) for name in FIELDS}
            results.append(CellResult(cell.labels, rows.names, np.array(cell.true_values), rows.free, fields, runs))
        made_with = {"versions": folders.versions(), "device": design.devices.description}
        doubts = [x if label is None else f"{label}: {x}" for label, term in prior_terms.items() for x in term.doubts]
        doubts += dict.fromkeys(x for pair in zip(design.cells, results, strict=True) for x in _of_defaults(*pair))
        doubts += dict.fromkeys(x for cell in design.cells for x in _of_design(cell))
        return cls(results, design.describe() | made_with | ({"doubts": doubts} if doubts else {}), design)

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """A row for each cell, method, replicate and quantity. `ran` names a fallback if one ran."""
        parts = []
        for o in self._cells:
            repeated = {name: np.repeat(o.runs[name], len(o.names)) for name in ("replicate", "status", "ran")}
            names = np.tile(np.array(o.names, dtype=object), len(o.runs["replicate"]))
            columns = {"replicate": repeated.pop("replicate"), "parameter": names}
            parts.append(
                pd.DataFrame(o.labels | columns | {name: o.fields[name].ravel() for name in FIELDS} | repeated)
            )
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A table with a row for each fit, of its status, precision, sweeps, evaluations, seconds and any criteria."""
        first = ("replicate", "status", "ran", "precision", "seconds")
        parts = [pd.DataFrame(o.labels | {name: o.runs[name] for name in first} | dict(o.runs)) for o in self._cells]
        return pd.concat(parts, ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """A row for each cell, method and quantity. Each measure has its Monte Carlo error, `*_mcse`.

        The measures are the estimates' `mean`, `bias` and `empirical_sd`; `mean_sd`, the mean
        reported sd; `mse`, `rmse` and `mbias`, the mean absolute error; the intervals' `coverage`
        and `width`; and `acceptance`, `ess` and `iat`. The counts by status follow.
        """
        with np.errstate(all="ignore"):
            return tables.summary(self._cells)

    def overall(self) -> pd.DataFrame:
        """A row for each cell and method, over all the free parameters together.

        `rmse` is the root of the mean summed squared error, and `mbias` the mean summed absolute
        error. `failed` counts the replicates left out. `best` marks a method whose `rmse` is
        below every other's in its cell by more than noise.
        """
        with np.errstate(all="ignore"):
            return tables.overall(self._cells)

    def efficiency(self) -> pd.DataFrame:
        """A row for each cell and method: the worst free parameter's mean `ess`, and what it cost.

        It is given for each sweep, each evaluation of the density or its gradient, and each second.
        `seconds` is the time of one fit on one core, without compilation. It varies between runs.
        """
        with np.errstate(all="ignore"):
            return tables.efficiency(self._cells)

    def compare(self, a: str, b: str) -> pd.DataFrame:
        """Two methods', or two fitted models', measures and their paired `difference`, `a - b`.

        There is a row for each cell, quantity (and `overall`) and measure. `winner` is filled in
        for `rmse`, `mbias` and `ess` where the difference exceeds 1.96 times `difference_mcse`.
        """
        models, methods = self.record["fit"], self.record["methods"]
        by, labels = ("model", models) if a in models and a not in methods else ("method", methods)
        if absent := [label for label in (a, b) if label not in labels]:
            raise unknown(by, absent[0], labels)
        with np.errstate(all="ignore"):
            return tables.compare(self._cells, by, a, b)

    def power(self, null: Mapping[str, float]) -> pd.DataFrame:
        """A row for each cell and method: the share of replicates whose interval leaves out the `null` value.

        That is a two-sided test at the study's `level`. With several values, all must be left out,
        as for co-primary endpoints. `failed` counts the replicates that have no result and are left out.

        Example:
            `result.power({"rate[trt]": 0})`
        """
        null = _checked_null(null, dict.fromkeys(name for cell in self._cells for name in cell.names))
        at_ends = [name for name, value in null.items() if self._is_an_end(name, value)]
        texts = self.record["methods"].values()
        if at_ends and not all("interval='profile'" in text or text.startswith("estimator ") for text in texts):
            raise InputError(
                f"{at_ends[0]} = {null[at_ends[0]]:g} is an end of its range, which Wald and posterior intervals "
                "leave out even when it is true. Use methods=jc.MLE(interval='profile')."
            )
        with np.errstate(all="ignore"):
            return tables.power(self._cells, null, at_ends)

    def selection(self, criterion: str | None = None) -> pd.DataFrame:
        """For a study with `fit=`: the `share` of replicates in which each criterion picks each model.

        Args:
            criterion: Keeps the rows of one. `"evidence"` needs a study that was run with `criteria="evidence"`.
        """
        if not (self.record["fit"] and self.record["settings"]["criteria"]):
            raise InputError("selection() needs a study that was run with fit=[...] and its criteria.")
        table = tables.selection(self._cells)
        if criterion is None:
            return table
        check_choice("criterion", criterion, criteria.NAMES)
        if criterion == "evidence" and self.record["settings"]["criteria"] != "evidence":
            raise InputError("The evidence is recorded only on request. Run the study with criteria='evidence'.")
        if criterion not in list(table.get("criterion", ())):
            raise InputError(
                f"No replicate has {criterion}. Maximum likelihood gives aic and bic, and a sampler the rest."
            )
        return table[table["criterion"] == criterion].reset_index(drop=True)

    def replay(
        self,
        truth: str | None = None,
        n: int | None = None,
        censoring: Censoring | None = None,
        method: str | None = None,
        replicate: int = 0,
        *,
        model: str | None = None,
    ) -> Replay:
        """One replicate's data and full fit. A label may be left out if the study has only one."""
        censoring = None if censoring is None else self._label_of(censoring)
        result = self._find({"truth": truth, "n": n, "censoring": censoring, "method": method, "model": model})
        if check_count("replicate", replicate, 0) >= self.record["replicates"]:
            raise InputError(f"replicate must lie from 0 to {self.record['replicates'] - 1}, not {replicate}.")
        design, cell = self._design_of(result)
        cell = replace(cell, batch_size=1 if design.wide else cell.batch_size)
        if (code := cell.spec.method.own_code) is not None:
            code.check_unchanged()
        batch = Batch(cell, range(int(replicate), int(replicate) + 1), design.local_device)

        done = cell.spec
        arrays = batch.run(replace(done, keeps_all=True), batch.numbers)
        simulated, chains = jax.tree.map(lambda x: x[0], (arrays["data"], arrays["chains"]))
        data = done.population.as_data(simulated)
        try:
            problem = cell.problem.given(data)
        except InputError as error:
            warnings.warn(f"This replicate has no fit. {error}", ConvergenceWarning, stacklevel=2)
            return Replay(data, None)
        if isinstance(done.first, Sampler):
            ran, chains = (batch.fallback_of(arrays, 0) or (done.first, chains))[:2]
            record = {"method": describe_method(cell.spec.method), "ran": ran.name}
            record |= {"seed": self.record["seed"], "precision": cell.precision}
            return Replay(data, BayesFit._of(problem, chains, ran, record, []))
        if isinstance(done.method, MLE):
            return Replay(data, maximise(problem, done.method))
        with jax.enable_x64(True):
            returned = done.method.function(data)  # type: ignore[attr-defined]
        now = np.array(as_rows(returned, result.names, design.settings.level), float)[:, 0]
        then = result.fields["estimate"][int(replicate)]
        if (np.abs(now - then) > _SAME_ESTIMATE * np.abs(then) + 1e-8).any():
            message = (
                f"{done.method.name} gives other estimates than it gave in the study. It is random, or has changed."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return Replay(data, returned)

    def save(self, path: folders.PathLike) -> None:
        """Write a folder that `jc.load` opens, in this and every later release."""
        series = [
            {"labels": o.labels, "names": o.names, "free": o.free, "runs": list(o.runs)}
            | {"targets": [float(x) if np.isfinite(x) else None for x in o.true_values]}
            for o in self._cells
        ]
        # A Parquet column has one type, but censoring may mix shares with schemes' names.
        saved = {"replicates": self.replicates, "runs": self.runs}
        if any(isinstance(label, str) for label in self.record["censoring"]):
            saved = {name: table.astype({"censoring": str}) for name, table in saved.items()}
        folders.save(path, self._kind, {"record": self.record | self._evidence(), "series": series}, saved)

    def _evidence(self) -> dict[str, Any]:
        cells = [] if self._design is None else self._design.cells
        code = {cell.digest: cell.evidence for cell in cells if cell.evidence}
        return {"code": code} if code else {}

    def __getstate__(self) -> dict[str, object]:
        # A design may hold a user's functions, which cannot be pickled; `replay` rebuilds it from the record.
        return vars(self) | {"_design": None}

    @classmethod
    def _load(
        cls, manifest: Mapping[str, Any], saved: dict[str, pd.DataFrame], families: Sequence[object]
    ) -> "StudyResult":
        count, first, results = manifest["record"]["replicates"], 0, []
        for k, series in enumerate(manifest["series"]):
            rows = saved["replicates"][first : first + count * len(series["names"])]
            first += len(rows)
            fields = {name: rows[name].to_numpy().reshape(count, -1) for name in FIELDS}
            runs = {name: np.asarray(saved["runs"][name][k * count : (k + 1) * count]) for name in series["runs"]}
            targets = np.array(series["targets"], dtype=float)
            results.append(CellResult(series["labels"], tuple(series["names"]), targets, series["free"], fields, runs))
        return cls(results, manifest["record"], None, families)

    def _design_of(self, result: CellResult) -> tuple[Design, Cell]:
        """The design and the cell that made a result. For a loaded study they are built from the record."""

        def cell_in(design: Design) -> Cell:
            cell = next(cell for cell in design.cells if cell.labels == result.labels)
            return replace(cell, precision=result.runs["precision"][0])

        if self._design is not None:
            return self._design, cell_in(self._design)
        label, changed = result.labels["method"], None
        for method in self._methods_like(self.record["methods"][label]):
            cell = cell_in(design := Design.rebuild(self.record, self._families, label, method))
            saved = self.record.get("code", {}).get(cell.digest)
            if not saved or (changed := snapshots.difference(saved, cell.evidence, is_strict=False)) is None:
                return design, cell
        if changed is not None:
            raise InputError(f"{changed} does not give the values that it gave when the study was run.")
        raise InputError(
            f"Functions are not saved. Load with jc.load(path, families=[...]), giving the method {label!r}, "
            "or run the study again with the same out=, and replay from that."
        )

    def _methods_like(self, text: str) -> list[Method | str]:
        """The method that a record's text stands for, or those of the user's that it may stand for."""
        if not (text.startswith("estimator ") or "code=" in text):
            return [text]
        own = [
            x if isinstance(x, Method) else Estimator(x) for x in self._families if isinstance(x, Method) or callable(x)
        ]
        return [x for x in own if text == describe_method(x) or text == released.describe_method(x)]

    def _is_an_end(self, name: str, value: float) -> bool:
        """Whether a value ends a quantity's range, under any of the fitted models."""
        if self._design is not None:
            models: list[Specification | None] = list((self._design.fitted or {"": self._design.model}).values())
        else:
            described = list(self.record["fit"].values()) or [self.record["model"]]
            models = [descriptions.rebuild_model(x, self._families) for x in described]
        others = [end for model in models for end in self._codec.other_ends(name, model)]
        return value in self.record.get("ends", {}).get(name, ()) or any(abs(value - x) <= tables.END for x in others)

    def _label_of(self, censoring: object) -> float | str:
        return self._codec.scheme(censoring).label

    @property
    def _codec(self) -> descriptions.Codec:
        return descriptions.codec_for(self.record["model"])

    def _find(self, wanted: Mapping[str, object]) -> CellResult:
        found = list(self._cells)
        for name, label in wanted.items():
            choices = list(dict.fromkeys(o.labels[name] for o in found if name in o.labels))
            if label is None and len(choices) > 1:
                raise InputError(f"Say which {name} to replay: {', '.join(map(str, choices))}.")
            if label is not None and label not in choices:
                raise unknown(name, label, choices)
            found = [o for o in found if label is None or o.labels[name] == label]
        return found[0]

    def _heading(self) -> list[str]:
        record = self.record
        return [f"Study of {record['model']['label']}: {record['replicates']} replicates a cell, seed {record['seed']}"]

    def _main_table(self) -> pd.DataFrame:
        return self.overall()


def _checked_null(null: object, names: Iterable[str]) -> dict[str, float]:
    if not (isinstance(null, Mapping) and null):
        raise InputError(f"null must give a value by name, as in {{'rate[trt]': 0}}, not {null!r}.")
    for name in null:
        check_choice("parameter in null:", name, names)
    return {name: check_number(f"The null {name}", value) for name, value in null.items()}


def _joined(parts: Sequence[Columns], count: int) -> Columns:
    """The first `count` replicates in order, each from the first part that has it. Only some parts have an `error`."""
    rows = np.unique(np.concatenate([part["replicate"] for part in parts]), return_index=True)[1][:count]
    names = dict.fromkeys(name for part in parts for name in part)
    blanks = [np.full(len(part["replicate"]), "", dtype=object) for part in parts]
    return {
        name: np.concatenate([x.get(name, blank) for x, blank in zip(parts, blanks, strict=True)])[rows]
        for name in names
    }


def _of_design(cell: Cell) -> list[str]:
    method = cell.spec.method
    doubts = cell.problem.doubts_of_design(method.is_two_step) if isinstance(method, Sampler | MLE) else []
    return [f"{cell.labels['model']}: {x}" if "model" in cell.labels else x for x in doubts]


def _of_defaults(cell: Cell, result: CellResult) -> list[str]:
    """A fit's warning about default priors, for a posterior that lies at the truth and has the cell's usual width."""
    lower, upper, estimate = (result.fields[name] for name in ("lower", "upper", "estimate"))
    is_usable = np.isin(result.runs["status"], ("ok", "not_mixed"))
    if not (isinstance(cell.spec.method, Sampler) and cell.problem.default_priors() and is_usable.any()):
        return []
    draws, sds = {}, np.array([-0.5, 0.5]) / critical_value(cell.spec.settings.level)
    with np.errstate(all="ignore"):
        for k, allowed in enumerate(cell.spec.quantities.ranges[: result.free]):
            link, unlink = (np.log, np.exp) if allowed.is_positive_line else (np.asarray, np.asarray)
            centre = cell.true_values[k] if np.isfinite(cell.true_values[k]) else np.median(estimate[is_usable, k])
            width = np.median(link(upper[is_usable, k]) - link(lower[is_usable, k]))
            draws[result.names[k]] = unlink(link(centre) + sds * width)
        doubts = cell.problem.doubts_about(draws)
    return [f"{cell.labels['model']}: {x}" if "model" in cell.labels else x for x in doubts]


def _warnings(results: Sequence[CellResult]) -> list[str]:
    messages = []
    for method in dict.fromkeys(o.labels["method"] for o in results):
        runs = [o.runs for o in results if o.labels["method"] == method]
        status = np.concatenate([run["status"] for run in runs])
        for kind, words in _TROUBLES.items():
            if count := int((status == kind).sum()):
                errors = (x for run in runs if "error" in run for x in run["error"][run["status"] == kind])
                example = next((f" The first: {error}" for error in errors if isinstance(error, str) and error), "")
                messages.append(f"{method}: {count} of {status.size} replicates {words}.{example}")
        mcse = np.concatenate([run.get("evidence_mcse", np.zeros(0)) for run in runs])
        if count := int((~(mcse <= evidence.LARGEST_MCSE)).sum()):
            messages.append(
                f"{method}: {count} of {status.size} replicates have an unreliable evidence, or none. Keep more draws, "
                "or see any warning about the prior."
            )
    return messages
