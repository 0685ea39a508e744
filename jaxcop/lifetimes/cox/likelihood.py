"""The partial likelihood of Cox margins, times the copula's correction at their estimated hazards (Glidden, 2000).

The baseline is estimated anew at each value of the coefficients, and it depends on every observation. So an
observation's term is taken to be the derivative of the whole by its weight. The gradients of those terms are the scores
that a sandwich needs, with the observation's effect on the baseline counted.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.density import Geometry, Gradients, over_columns
from jaxcop.core.drivers import Count, Tensor, driver_of, namespace
from jaxcop.core.parameters import log_of
from jaxcop.data import Data
from jaxcop.lifetimes import quantities
from jaxcop.lifetimes.cox.ranges import add_at
from jaxcop.lifetimes.cox.risk_sets import RiskSets
from jaxcop.lifetimes.form import Form, Values
from jaxcop.lifetimes.likelihood.coordinates import Coordinates
from jaxcop.lifetimes.likelihood.densities import ModelLikelihood, size_class
from jaxcop.lifetimes.likelihood.records import STRATA, Records, Times
from jaxcop.lifetimes.structure import Structure
from jaxcop.margins import Cox

#: The baseline's cumulative hazard before the first event, since a copula takes its log.
LEAST_HAZARD = 1e-100
# With more rows, gradients are taken one at a time, to bound the memory.
_MOST_ROWS_AT_ONCE = 20_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoxLikelihood(ModelLikelihood):
    """`risk_sets` has the rows of the first member, and then those of the second."""

    risk_sets: RiskSets = field(kw_only=True)

    @classmethod
    def of(cls, structure: Structure, data: Data, correlations: bool = False) -> "CoxLikelihood":
        records = structure.observe(data)
        sets, records = risk_sets(structure, data, records), _centred(structure, records)
        coordinates, chosen = (
            Coordinates.of(structure.form, records, structure.held),
            quantities.chosen(structure, correlations),
        )
        # Simulated times have no ties, and without ties the two rules agree.
        has_ties = namespace(sets) is np and sets.ties(row_weights(records)).max() > 1
        return cls(
            records,
            (),
            coordinates,
            None,
            None,
            chosen,
            correlations,
            risk_sets=replace(sets, is_efron=sets.is_efron and bool(has_ties)),
        )

    @cached_property
    def geometry(self) -> Geometry:
        return super().geometry._replace(is_concave=not self.coordinates.free.groups_of(None))

    @property
    def is_separable(self) -> bool:
        return False

    @property
    def suits_float32(self) -> bool:
        return False

    def log_density(self, z: Array) -> Array:
        return self._total(self.coordinates.values(z)[0], self.weights)

    def gradients(self, z: Tensor) -> Gradients:
        if self.records.size <= _MOST_ROWS_AT_ONCE:
            return super().gradients(z)
        return lax.map(lambda x: Gradients(*jax.value_and_grad(self.log_density)(x), self.point(x)), z)

    def log_likelihoods(self, points: Tensor, first: Count, count: int) -> Array:
        weights = jnp.ones(self.observations) if self.weights is None else self.weights
        terms = over_columns(
            lambda point: jax.grad(self._total, 1)(self._values(point), weights), jnp.asarray(points), self.records.size
        )
        return lax.dynamic_slice_in_dim(jnp.pad(terms, ((0, count), (0, 0))), first, count)

    def reweighted(self, weights: Tensor) -> Self:
        sets = replace(self.risk_sets, is_efron=_is_efron(self.form))
        return replace(super().reweighted(weights), risk_sets=sets)

    def first_step(self) -> Self | None:
        margins = super().first_step()
        return margins if margins and margins.size else None

    def padded(self, tightly: bool) -> tuple[Self, np.ndarray]:
        (wider, places), sets = super().padded(tightly), self.risk_sets
        extra = wider.records.size - self.records.size

        def pad(x: Tensor) -> np.ndarray:
            return np.pad(x.reshape(-1, self.records.size), ((0, 0), (0, extra))).ravel()

        return replace(wider, risk_sets=sets.with_rows(pad, size_class(sets.size, tightly))), places

    def _total(self, values: Values, weights: Tensor | None) -> Array:
        form, sets, rows = self.form, self.risk_sets, self.form.rows(values, self.records)
        predictors = jnp.concatenate(
            [
                log_of(form.params(j, values, rows.predictors), "rate") + jnp.zeros(self.records.size)
                for j in range(len(rows.members))
            ]
        )
        top, counts = lax.stop_gradient(predictors.max()), row_weights(self.records._replace(weights=weights))
        ties = sets.ties(row_weights(self.records))
        steps = sets.steps(jnp.exp(predictors - top), counts, ties)
        total = (counts * sets.event) @ (predictors - top) - steps.events @ steps.log_risk
        if not form.is_coupled:
            return total

        starts, stops = (
            jnp.split(jnp.log(jnp.maximum(x, LEAST_HAZARD)) - top, len(rows.members))
            for x in sets.baseline_before_events(steps, ties)
        )
        members = tuple(
            member._replace(last=Times(stop, member.last.mask), entry=member.entry and Times(start, member.entry.mask))
            for member, start, stop in zip(rows.members, starts, stops, strict=True)
        )
        rows = rows._replace(members=members)
        corrections = form.pointwise(values, rows) - form.margins_only().pointwise(values, rows)
        return total + (
            corrections.sum() if weights is None else jnp.where(weights > 0, weights * corrections, 0.0).sum()
        )


def risk_sets(structure: Structure, data: Data, records: Records) -> RiskSets:
    """Of all the members' rows, in the order of the members."""
    xp, members = namespace(data.arrays()), range(len(records.members))
    start, stop, event = (
        None if getattr(data, name) is None else xp.concatenate([data.column(name, j) for j in members])
        for name in ("entry", "time", "event")
    )
    strata = xp.concatenate(records.designs[STRATA])[:, 0].astype(np.int32)
    return RiskSets.of(start, stop, event, strata, structure.baseline_count, _is_efron(structure.form))  # type: ignore[arg-type]


def row_weights(records: Records) -> Tensor:
    """What each row of the risk sets counts for."""
    return namespace(records).concatenate([records.weighted(member.seen) for member in records.members])


def _is_efron(form: Form) -> bool:
    return form.margins[0] == Cox()


def _centred(structure: Structure, records: Records) -> Records:
    """A baseline absorbs a covariate's mean in its stratum, which would otherwise set the scale of a coordinate."""
    xp, designs, count = namespace(records), dict(records.designs), structure.baseline_count
    for group in structure.form.groups:
        if group.members and group.width:
            weights = xp.concatenate([records.weighted(records.seen(j)) for j in group.members])
            strata = xp.concatenate([designs[STRATA][j] for j in group.members])[:, 0].astype(np.int32)
            design, sizes = xp.concatenate(designs[group.name]), add_at(strata, weights, count)
            sums = driver_of(design).vectorised(partial(add_at, strata, size=count), weights * design.T)
            means = (sums / xp.where(sizes > 0, sizes, 1.0)).T[strata]
            designs[group.name] = tuple(xp.split(design - means, len(group.members)))
    return records._replace(designs=designs)
