"""The result of `mle`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.core.method import Status
from jaxcop.core.parameters import Range
from jaxcop.data import Data
from jaxcop.engine import blocks
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError, check_choice, check_count, check_level
from jaxcop.inference import checks, criteria
from jaxcop.inference.base import Fit
from jaxcop.model import Model, quantities
from jaxcop.model.sample import observe
from jaxcop.model.structure import Structure
from jaxcop.optimise import intervals
from jaxcop.optimise.mle import INTERVALS, Maximum, Objective


class MLEFit(Fit):
    """A maximum likelihood fit. See `Fit` for what all fits offer."""

    _kind = "mle_fit"

    @classmethod
    def from_maximum(
        cls,
        model: Model,
        data: Data,
        maximum: Maximum,
        estimates: intervals.Estimates,
        record: Mapping[str, Any],
        notes: Sequence[str],
    ) -> "MLEFit":
        """Tabulate an optimiser's output. `jc.mle` is the way to make one."""
        structure, status = model.structure_for(data), Status(int(maximum.status))
        names, free = quantities.names(structure, extras=True), list(structure.names)
        with np.errstate(invalid="ignore"):
            value, se = estimates.value, np.sqrt(np.diag(estimates.covariance))
        lower, upper = compiled(_wald, structure, True, is_brief=True)(value, se, 0.95)
        columns = {"estimate": value, "se": se, "lower": lower, "upper": upper}
        summary = pd.DataFrame(columns, pd.Index(names, name="parameter"))
        tables = {
            "summary": summary,
            "covariance": pd.DataFrame(estimates.covariance[: len(free), : len(free)], free, free),
            # Where profile searches start: the maximum and its covariance in the search's coordinates.
            "search": pd.DataFrame(np.column_stack([maximum.position, maximum.covariance])).rename(columns=str),
            "loglik": pd.DataFrame({"loglik": [float(maximum.loglik)]}),
        }
        messages = [*notes, *_status_notes(status, structure, summary)]
        outcome = {"status": status.name, "warnings": messages}
        return cls(model, data, cls._base_record(model, structure) | dict(record) | outcome, tables)

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood."""
        return float(self._tables["loglik"].to_numpy()[0, 0])

    @property
    def aic(self) -> float:
        """`-2 * loglik + 2 * q`, for `q` free parameters."""
        return self.criteria()["aic"]

    @property
    def bic(self) -> float:
        """`-2 * loglik + q * log(n)`, for `n` pairs."""
        return self.criteria()["bic"]

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimated covariance of the free parameters, on the reported scale."""
        return self._tables["covariance"].copy()

    @property
    def estimates(self) -> dict[str, float]:
        return {name: float(self._tables["summary"]["estimate"][name]) for name in self.parameter_names}

    def criteria(self) -> dict[str, float]:
        """aic and bic. Lower is better."""
        return criteria.penalised(self.loglik, len(self.parameter_names), self.data.n)

    def summary(self, level: float = 0.95, interval: str = "link") -> pd.DataFrame:
        """The columns estimate, se, lower and upper.

        Args:
            level: The interval's confidence.
            interval: `"link"` for Wald intervals on the link scale, `"natural"` for the estimate
                plus and minus a multiple of `se`, or `"profile"` for profile likelihood. At a
                boundary a Wald interval is the natural one, cut to the parameter's range.
        """
        level, table = check_level(level), self._tables["summary"].copy()
        check_choice("interval", interval, INTERVALS)
        if interval == "profile":
            if self.record["two_step"] or self.status not in ("ok", "boundary"):
                raise InputError("Profile intervals need a one-step fit whose likelihood has a maximum.")
            padded = blocks.padded(self.data, self._structure.covariates)
            search = self._tables["search"].to_numpy()
            maximum = Maximum(search[:, 0], search[:, 1:], self.loglik, Status[self.status].value)  # type: ignore[arg-type]
            table["lower"], table["upper"] = compiled(_profile, self._structure)(padded, maximum, level)
        elif (level, interval) != (0.95, "link"):
            program = compiled(_wald, self._structure, interval == "link", is_brief=True)
            table["lower"], table["upper"] = program(*table[["estimate", "se"]].to_numpy().T, level)
        return table

    def _plausible(self, count: int) -> np.ndarray:
        return np.tile(self._point, (check_count("draws", count), 1))

    def _summarise(
        self, function: Callable[..., Any], static: tuple[Any, ...], inputs: Any, scale: Any, level: float
    ) -> np.ndarray:
        return compiled(_delta_method, function, static, scale)(self._point, self.covariance.to_numpy(), inputs, level)

    def _heading(self) -> list[str]:
        how = "Two-step fit" if self.record["two_step"] else "Maximum likelihood fit"
        figures = f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        return [f"{how} of {self._first_line()}", f"{figures}; status {self.status}"]


def _status_notes(status: Status, structure: Structure, summary: pd.DataFrame) -> list[str]:
    free = summary[: len(structure.names)]
    if status == Status.failed:
        return ["The search for a maximum failed, so the estimates mean nothing."]
    if status == Status.no_maximum:
        looseness = (free["se"] / free["estimate"].abs()).fillna(math.inf)
        return [
            f"The likelihood has no finite maximum, or is flat: {looseness.idxmax()} is not pinned down. "
            "The data do not identify this model; simplify it, or use jc.fit with informative priors."
        ]
    if status != Status.boundary:
        return []
    estimates = {str(name): np.array([value]) for name, value in free["estimate"].items()}
    ranges = dict(zip(structure.names, structure.ranges, strict=True))
    at_ends = [f"{k} = {x[0]:g}" for k, x in estimates.items() if x[0] in (ranges[k].lower, ranges[k].upper)]
    note = f"The maximum lies on the boundary, at {', '.join(at_ends)}, where Wald intervals are only a guide."
    return [" ".join([note, *checks.dependence_limits(structure, estimates)])]


def _wald(structure: Structure, on_link: bool, value: Array, se: Array, level: Array) -> Array:
    return intervals.wald(structure, value, se, level, on_link, extras=True)


def _profile(structure: Structure, data: Data, maximum: Maximum, level: Array) -> Array:
    return intervals.profile(Objective(structure, observe(structure, data)), maximum, level, extras=True)


def _delta_method(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    scale: Range,
    point: Array,
    covariance: Array,
    inputs: Any,
    level: Array,
) -> Array:
    slopes, value = jax.jacfwd(lambda x: (function(*static, x, inputs),) * 2, has_aux=True)(point)
    se = jnp.sqrt(((slopes @ covariance) * slopes).sum(-1))
    return jnp.stack([value, *intervals.wald_ends(scale, value, se, level, on_link=True)])
