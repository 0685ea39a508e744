"""A model and one data set as a `Density`: its likelihood to maximise, or its posterior to sample.

Each is a tree of arrays, so a program takes it as an argument and is compiled only for its form
and its sizes. It is built in NumPy for a single fit, and from traced data in a study.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.conditionals import Conditionals
from jaxcop.core.density import Density, Geometry, Likelihood, over_columns
from jaxcop.core.drivers import Count, Scalar, Tensor, namespace, static
from jaxcop.data import Data
from jaxcop.lifetimes import quantities
from jaxcop.lifetimes.form import Form, Values
from jaxcop.lifetimes.likelihood.coordinates import Coordinates
from jaxcop.lifetimes.likelihood.prior import Priors, ScalarPrior, add_prior, densities
from jaxcop.lifetimes.likelihood.records import DesignMatrices, Records
from jaxcop.lifetimes.likelihood.sites import ModelConditionals
from jaxcop.lifetimes.likelihood.total import Events, Layout, PairsInLanes, PointsInLanes, TotalLikelihood
from jaxcop.lifetimes.structure import Structure

# A quantity that is a mean over the pairs is computed for this many points at once, to bound the memory.
_AVERAGED_AT_ONCE = 256


@dataclass(frozen=True)
class _ModelDensity(Density):
    """What the likelihood and the posterior share.

    Attributes:
        real: How many of the rows are not padding, or None if there is no padding.
        given_starts: The user's starts, a row each.
    """

    records: Records
    events: tuple[Events, ...]
    coordinates: Coordinates
    real: Count | None
    given_starts: Tensor | None

    @property
    def form(self) -> Form:
        return self.coordinates.form

    @property
    def starts(self) -> Tensor:
        usual = self.coordinates.start()[None]
        return usual if self.given_starts is None else namespace(usual).concatenate([usual, self.given_starts])

    @property
    def size(self) -> int:
        return self.coordinates.free.size

    @cached_property
    def geometry(self) -> Geometry:
        coordinates = self.coordinates
        return Geometry(
            coordinates.spread(), coordinates.box(), coordinates.free.is_logged, (("coordinates", self.size),)
        )

    @property
    def suits_float32(self) -> bool:
        form, records = self.form, self.records
        is_plain = form.joint.has_tuned_sum(records) and not records.designs and isinstance(self.starts, Array)
        return is_plain and all(x is None or x.float32_safe for x in (form.copula, *form.margins))

    def magnitude(self, z: Tensor) -> Tensor:
        return self.coordinates.magnitude(z)

    def point(self, z: Array) -> Array:
        return self.coordinates.free.pack(self.coordinates.values(z)[0])

    def position(self, point: Array) -> Array:
        return self.coordinates.position(point)

    def _values(self, point: Tensor) -> Values:
        return self.coordinates.held | self.coordinates.free.unpack(point)

    def total(self, layout: Callable[[Records, bool], Layout] = Layout) -> TotalLikelihood:
        return TotalLikelihood(self.form, self.records, self.events, layout)

    def first_step(self) -> Self | None:
        leading = self.coordinates.free.margins_only()
        if leading.size == 0 or self.form.copula is None:
            return None
        form = self.form.margins_only()
        whitening = {g.name: self.coordinates.whitening[g.name] for g in form.groups if g.width}
        starts = None if self.given_starts is None else self.given_starts[:, : leading.size]
        return replace(self, coordinates=replace(self.coordinates, form=form, whitening=whitening), given_starts=starts)

    def given(self, leading: Tensor) -> Self:
        held = self.coordinates.held | self.coordinates.free.margins_only().unpack(leading)
        starts = None if self.given_starts is None else self.given_starts[:, len(leading) :]
        return replace(self, coordinates=replace(self.coordinates, held=held), given_starts=starts)

    def padded(self, tightly: bool) -> tuple[Self, np.ndarray]:
        n = self.records.size
        records = _with_more_clusters(self.records.padded(size_class(n, tightly) - n))
        if tightly:
            return replace(self, records=records, real=n), np.arange(self.size)
        form = self.form.widened()
        widths = {group.name: group.size for group in form.groups}

        def widen(designs: DesignMatrices) -> DesignMatrices:
            return {k: tuple(_pad_columns(x, widths.get(k, x.shape[-1])) for x in xs) for k, xs in designs.items()}

        coordinates = self.coordinates.widened(form)
        events = tuple(x._replace(designs=widen(x.designs)) for x in self.events)
        records = records._replace(designs=widen(records.designs))
        wider = replace(self, records=records, events=events, coordinates=coordinates, real=n, given_starts=None)
        return wider._with_widened(self.form), self.coordinates.free.places_in(coordinates.free)

    def _with_widened(self, narrow: Form) -> Self:
        """With the subclass's own arrays widened too."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModelLikelihood(_ModelDensity, Likelihood):
    """The log-likelihood. `chosen` and `correlations` say which quantities it reports; see `quantities`."""

    chosen: Tensor
    correlations: bool = static()

    @classmethod
    def of(cls, structure: Structure, data: Data, correlations: bool = False) -> "ModelLikelihood":
        records = structure.observe(data)
        coordinates, chosen = (
            Coordinates.of(structure.form_for(data), records, structure.held),
            quantities.chosen(structure, correlations),
        )
        return cls(records, _events(records), coordinates, None, None, chosen, correlations)

    @property
    def observations(self) -> int:
        return self.records.observations

    @property
    def weights(self) -> Tensor | None:
        return self.records.weights

    @property
    def is_separable(self) -> bool:
        return self.records.is_separable

    def reweighted(self, weights: Tensor) -> Self:
        records = self.records._replace(weights=namespace(weights).pad(weights, (0, self.observations - len(weights))))
        return replace(self, records=records, events=_events(records))

    @property
    def quantity_count(self) -> int:
        return len(self.chosen)

    def log_density(self, z: Array) -> Array:
        return self.total()(self.coordinates.values(z)[0])

    def log_likelihoods(self, points: Tensor, first: Count, count: int) -> Array:
        cut = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=count)

        def at(records: Records, point: Tensor) -> Array:
            values = self._values(point)
            return self.form.pointwise(values, self.form.rows(values, records))

        if self.is_separable:
            # With each observation traced alone, the corners of its intervals are not stacked, and XLA vectorises.
            return jax.vmap(jax.vmap(at, (None, 1)), (0, None))(jax.tree.map(cut, self.records), points)
        terms = over_columns(partial(at, self.records), jnp.asarray(points), self.records.size)
        return cut(jnp.pad(terms, ((0, count), (0, 0))))

    def quantities(self, points: Tensor) -> Array:
        seen = [self.records.weighted(self.records.firsts(j)) for j in range(len(self.records.members))]

        def at(point: Array) -> Array:
            whole = self.form.pack(self._values(point)) if self.coordinates.held else point
            return quantities.candidates(self.form, whole, self.records.designs, seen, self.correlations)

        if quantities.is_averaged(self.form) and points.shape[1] > _AVERAGED_AT_ONCE:
            return lax.map(at, points.T, batch_size=_AVERAGED_AT_ONCE).T[self.chosen]
        every = jax.vmap(at, 1, 1)(jnp.asarray(points))
        if not isinstance(self.chosen, np.ndarray):
            return every[self.chosen]
        # Where the choice is known when compiling, slices are several times quicker than a gather.
        runs = np.split(self.chosen, np.flatnonzero(np.diff(self.chosen) != 1) + 1)
        return jnp.concatenate([every[run[0] : run[-1] + 1] for run in runs])

    def _with_widened(self, narrow: Form) -> Self:
        return replace(self, chosen=quantities.chosen_in(self.form, narrow, np.asarray(self.chosen), self.correlations))

    def first_step(self) -> Self | None:
        margins = super().first_step()
        return margins and replace(margins, chosen=np.arange(margins.size))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior(_ModelDensity):
    """The posterior density. `wide` leaves the pairs as they are, for a GPU, instead of laying them out for a CPU."""

    priors: Priors
    wide: bool = static()

    @classmethod
    def of(cls, structure: Structure, priors: Priors, data: Data, wide: bool = False) -> "Posterior":
        """`priors` come from `prior.as_arguments`."""
        records, form = structure.observe(data), structure.form_for(data)
        own = {group.name: priors[group.name] for group in structure.free_groups}
        supports = {name: x.support if isinstance(x, ScalarPrior) else x.supports for name, x in own.items()}
        return cls(
            records, _events(records), Coordinates.of(form, records, structure.held, supports), None, None, priors, wide
        )

    def log_density(self, z: Array) -> Array:
        return self._evaluate(self.total(), z)[0]

    def evaluate(self, z: Tensor) -> tuple[Array, Array]:
        z = jnp.asarray(z)
        if not self.records.is_separable:
            # Sums by cluster keep each lifetime's terms in memory, for every point.
            return over_columns(partial(self._evaluate, self.total()), z, self.records.size, self.wide)
        total = self.total(Layout if self.wide else partial(PointsInLanes, real=self.real))
        return jax.vmap(partial(self._evaluate, total), 1, (0, 1))(z)

    def log_prior(self, point: Array) -> Array:
        parts = densities(self.coordinates, self.priors)
        return add_prior(sum((part.log_scale() for part in parts), jnp.zeros(())), parts, self._values(point))

    def log_constant(self) -> Scalar:
        """With the problem's `log_prior_constant`, it makes `log_density` the log of likelihood * prior * Jacobian."""
        scales = sum(part.log_scale() for part in densities(self.coordinates, self.priors))
        return self.coordinates.log_jacobian_constant() + scales

    def conditionals(self) -> Conditionals:
        total = self.total(Layout if self.wide else PairsInLanes)
        return ModelConditionals(self.coordinates, densities(self.coordinates, self.priors), total)

    def _evaluate(self, total: TotalLikelihood, z: Array) -> tuple[Array, Array]:
        values, log_jacobian = self.coordinates.values(z)
        log_density = add_prior(total(values) + log_jacobian, densities(self.coordinates, self.priors), values)
        return log_density, self.coordinates.free.pack(values)

    def _with_widened(self, narrow: Form) -> Self:
        groups = [group for group in self.form.groups if group.name in self.priors]
        return replace(
            self,
            priors={g.name: self.priors[g.name].padded(g.size) for g in groups},
        )


def _events(records: Records) -> tuple[Events, ...]:
    return tuple(Events.of(records, member) for member in range(len(records.members)))


def size_class(n: int, tightly: bool) -> int:
    """The padded number of pairs. Tight classes grow by a quarter, and the others double up to 4,096."""
    if not tightly and n <= 4096:
        return max(256, 1 << (n - 1).bit_length())
    step = 20 if tightly else 64
    return step * math.ceil(1.25 ** math.ceil(math.log(max(n / step, 1), 1.25)))


def _with_more_clusters(records: Records) -> Records:
    """Empty clusters, and a looser bound on the largest, bring a data set to a size class."""
    if (clusters := records.clusters) is None:
        return records
    count, largest = size_class(clusters.count, tightly=True), size_class(clusters.largest, tightly=True)
    weights = None if records.weights is None else np.pad(records.weights, (0, count - clusters.count))
    return records._replace(weights=weights, clusters=replace(clusters, count=count, largest=largest))


def _pad_columns(x: Tensor, width: int) -> np.ndarray:
    return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, width - x.shape[-1])])
