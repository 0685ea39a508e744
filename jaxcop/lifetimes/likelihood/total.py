"""The summed log-likelihood. The package's tuning for a CPU is here.

A `Layout` says how the sum over pairs fills the vector lanes.
A pair's term is `addend + log(factor)`. Where there are factors, several pairs multiply theirs
and share one logarithm. `benchmarks/layout.py` shows whether a change, or a new JAX, has broken
the vectorisation.

`TotalLikelihood` takes the shortcuts that samplers need.

* A copula that has a `factor` needs no logarithm for each pair.
* A power-law margin's log hazards come from a few sums over the data, made once.
* A sweep passes in what it knows of the members that a step leaves alone.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.core.drivers import Count, Scalar, Tensor, barrier, namespace
from jaxcop.core.numerics import exp
from jaxcop.lifetimes.form import Form, Values, plain
from jaxcop.lifetimes.likelihood.joint import Exposure, event_term, log_correction
from jaxcop.lifetimes.likelihood.records import DesignMatrices, Predictors, Records, Rows

#: Some pairs' addends, and their factors or None.
Summand = tuple[Array, Array | None]
#: The summand of some pairs, from their rows and their entries of further arrays.
Term = Callable[..., Summand]
#: From some rows of the design matrices, their linear predictors.
Predict = Callable[[DesignMatrices], Predictors]

_LANES = 16
# Five factors between 1e-7 and 1e7 cannot leave float32's range.
_FACTORS_PER_LOG = 5
_MAX_SLICES = 8
# A longer running sum is kept in two levels, or its rounding would show in float32.
_LONGEST_RUN = 256
# The pairs whose linear predictors, at a thousand points, stay in a core's cache.
_SHORT_RUN = 64


class Layout:
    """All pairs at once, as suits a GPU, autodiff, or a single point.

    Args:
        is_light: Whether a term is so cheap that a logarithm or a turn of a loop would show.
            Only those are taken in blocks, as each pair of a block is compiled anew.
    """

    def __init__(self, records: Records, is_light: bool) -> None:
        n = records.size
        self.block_size = self._block_size(n) if is_light else 1
        extra = -n % self._multiple(n)
        #: The pairs to sum over, with any padding.
        self.records = records.padded(extra) if extra else records

    def sum(self, term: Term, predict: Predict, *arrays: Array | None) -> Array:
        """The sum over pairs of `term(rows, *arrays)`."""
        return self.add(_combine([term(_rows(self.records, predict), *arrays)]))

    def add(self, x: Array) -> Array:
        """The sum of an array with an entry for each pair."""
        return x.sum()

    def given_events(self, function: Callable[[Scalar, Scalar], Array], d1: Array, d2: Array) -> Array:
        """`function(d1, d2)`, within a term."""
        return function(d1, d2)

    def _block_size(self, n: int) -> int:
        return 1

    def _multiple(self, n: int) -> int:
        return 1


class PairsInLanes(Layout):
    """For chains that move in step: a block is one pair from each of several slices.

    `vmap` puts the chains on the first axis of every array that a loop carries. With chains in
    the lanes, each sweep would spend half its time transposing.
    """

    def sum(self, term: Term, predict: Predict, *arrays: Array | None) -> Array:
        whole = _rows(self.records, predict), *arrays
        slices = _parts(whole, self.block_size, lambda x, k: jnp.split(x, self.block_size)[k])
        return self.add(_combine([term(*part) for part in slices]))

    def add(self, x: Array) -> Array:
        # XLA would fuse a reduction with the work before it, and vectorise neither.
        return x @ jnp.ones(x.shape, x.dtype)

    def _block_size(self, n: int) -> int:
        def cost(count: int) -> float:
            """In pairs, padding included. A logarithm costs about half a pair."""
            return math.ceil(n / (count * _LANES)) * (count + math.ceil(count / _FACTORS_PER_LOG) / 2)

        return min(range(1, _MAX_SLICES + 1), key=cost)

    def _multiple(self, n: int) -> int:
        return self.block_size * _LANES


class PointsInLanes(Layout):
    """For many points and one data set: a loop walks runs of pairs, and an inner one each run's blocks.

    Args:
        real: How many of the pairs are not padding, so that the walk can stop there.
    """

    def __init__(self, records: Records, is_light: bool, real: Count | None = None) -> None:
        self._real, self._has_short_runs = real, real is not None or bool(records.designs)
        super().__init__(records, is_light)

    def sum(self, term: Term, predict: Predict, *arrays: Array | None) -> Array:
        n = self.records.size
        runs = self._runs(n)

        def cut(x: Array, k: int) -> Array:
            return x[k :: self.block_size].reshape(runs, -1, *x.shape[1:])

        # Each pair of a block has its own array, or XLA stops vectorising.
        parts = _parts((self.records, *arrays), self.block_size, cut)

        def add_block(total: Array, block: Any) -> tuple[Array, None]:
            # Apart from the running sum, which works in place and so may not be vectorised.
            return total + barrier(_combine([term(*pair) for pair in block])), None

        def add_run(run: int | Array, total: Array) -> Array:
            pieces = jax.tree.map(lambda x: x[run], parts)
            blocks = [(_rows(records, predict), *rest) for records, *rest in pieces]
            return total + lax.scan(add_block, jnp.zeros(()), blocks)[0]

        if runs == 1:
            return add_run(0, jnp.zeros(()))
        needed = runs if self._real is None else -(-self._real // (n // runs))
        return lax.fori_loop(0, needed, add_run, jnp.zeros(()))

    def given_events(self, function: Callable[[Scalar, Scalar], Array], d1: Array, d2: Array) -> Array:
        """With the flags as constants, each of the four cases drops the work of the others."""
        cases = [partial(function, first, second) for first in (0.0, 1.0) for second in (0.0, 1.0)]
        return lax.switch((2 * d1 + d2).astype(jnp.int32), cases)

    def _block_size(self, n: int) -> int:
        return _FACTORS_PER_LOG

    def _runs(self, n: int) -> int:
        return math.ceil(
            n / (self.block_size * (_SHORT_RUN // self.block_size if self._has_short_runs else _LONGEST_RUN))
        )

    def _multiple(self, n: int) -> int:
        return self.block_size * self._runs(n)


def _parts(arrays: Any, count: int, cut: Callable[..., Array]) -> list[Any]:
    return [jax.tree.map(partial(cut, k=k), arrays) for k in range(count)]


def _rows(records: Records, predict: Predict) -> Rows:
    return records.rows(predict(records.designs))


def _combine(terms: Sequence[Summand]) -> Array:
    addends, factors = zip(*terms, strict=True)
    total = reduce(jnp.add, addends)
    if factors[0] is None:
        return total
    for first in range(0, len(factors), _FACTORS_PER_LOG):
        total += jnp.log(reduce(jnp.multiply, factors[first : first + _FACTORS_PER_LOG]))
    return total


class Baseline(NamedTuple):
    """A member whose proportional parameter alone changes: its terms with that parameter at 1."""

    hazards: Array
    hazard_sum: Array
    log_hazard_sum: Array


class Settled(NamedTuple):
    """A member that does not change: what the copula takes, and its own log-likelihood."""

    arguments: Array
    log_likelihood: Array


Known = Baseline | Settled | None


class Events(NamedTuple):
    """A member's number of events, and their mean log time and design rows."""

    number: Array
    log_t: Array
    designs: DesignMatrices

    @classmethod
    def of(cls, records: Records, member: int) -> "Events":
        flags = records.weighted(records.members[member].event)
        weights = flags / namespace(flags).where(flags.sum() > 0, flags.sum(), 1)
        means = jax.tree.map(lambda x: weights @ x, (records.members[member].last.log_t, records.designs))
        return cls(flags.sum(), *means)


def _weighted(weights: Tensor | None, addend: Array, factor: Array | None) -> Summand:
    """A term, counted as often as its weight says. A bootstrap's weights are often 0."""
    if weights is None:
        return addend, factor
    return jnp.where(weights > 0, weights * (addend if factor is None else addend + jnp.log(factor)), 0.0), None


class TotalLikelihood:
    """The sum of `Form.pointwise` over a data set. The layout changes its speed alone.

    Args:
        events: `Events.of` each member.
        layout: Makes a `Layout` from the records and whether its terms are light.
    """

    def __init__(
        self, form: Form, records: Records, events: Sequence[Events], layout: Callable[[Records, bool], Layout] = Layout
    ) -> None:
        self.form, self.events = form, events
        self.has_shortcuts = form.joint.has_tuned_sum(records)
        layout = layout if records.is_separable else Layout
        self._has_factor = form.copula is not None and form.copula.defines("factor")
        self._layout = layout(records, self.has_shortcuts and (self._has_factor or not form.is_coupled))

    def __call__(self, values: Values, known: Sequence[Known] = (None, None)) -> Array:
        form, members = self.form, range(len(self.form.margins))
        predict = partial(form.predictors, values)
        if not self.has_shortcuts:
            return self._layout.sum(lambda row: _weighted(row.weights, form.pointwise(values, row), None), predict)

        def term(row: Rows, *stored: Array) -> Summand:
            own: Any = 0.0
            arguments = []
            for j in members:
                if isinstance(known[j], Settled):
                    arguments.append(stored[j])
                elif isinstance(known[j], Baseline):
                    arguments.append(self._argument(self._multiplier(j, values) * stored[j], row, j))
                else:
                    hazard = self._hazard(j, values, row)
                    event = 0.0 if self._is_power_law(j) else self._event_term(j, values, row)
                    own += event - row.members[j].last.masked(hazard)
                    arguments.append(self._argument(hazard, row, j))
            return _weighted(row.weights, *self._with_copula(own, arguments, values, row))

        total = sum(self._outside_loop(j, values, known[j]) for j in members)
        if not form.is_coupled and all(known[j] is not None for j in members):
            return jnp.asarray(total)
        stored = [None if k is None else k[0] for k in known[: len(members)]]
        return total + self._layout.sum(term, predict, *stored)

    def baseline(self, member: int, values: Values) -> Baseline:
        """Prepare a step on the member's proportional parameter."""
        name = self._proportional_name(member)
        return self._terms(member, values | {name: jnp.ones_like(plain(values[name]))})

    def settle(self, member: int, values: Values, known: Known) -> Settled | None:
        """Prepare steps that leave the member alone."""
        if isinstance(known, Settled) or not self.has_shortcuts:
            return known if isinstance(known, Settled) else None
        if known is None:
            terms = self._terms(member, values)
            hazards, own = terms.hazards, terms.log_hazard_sum - terms.hazard_sum
        else:
            hazards = self._multiplier(member, values) * known.hazards
            own = self._outside_loop(member, values, known)
        return Settled(self._argument(hazards, self._layout.records, member), own)

    def _terms(self, member: int, values: Values) -> Baseline:
        rows = self.form.rows(values, self._layout.records)

        def add(x: Array) -> Array:
            return self._layout.add(_weighted(rows.weights, x, None)[0])

        hazards, log_hazards = self._hazard(member, values, rows), self._outside_loop(member, values, None)
        if not self._is_power_law(member):
            log_hazards += add(self._event_term(member, values, rows))
        return Baseline(hazards, add(rows.members[member].last.masked(hazards)), log_hazards)

    def _with_copula(self, own: Array, arguments: list[Array], values: Values, row: Rows) -> Summand:
        copula = self.form.copula
        if copula is None or not self.form.is_coupled:
            return own, None
        params = self.form.params(None, values, row.predictors)
        first, second = row.members
        if self._has_factor:
            return own, copula.factor(arguments[0], arguments[1], first.event, second.event, params)
        points = Exposure(arguments[0], first.last.mask), Exposure(arguments[1], second.last.mask)
        correction = partial(log_correction, copula, *points, params=params)
        return own + self._layout.given_events(correction, first.event, second.event), None

    def _argument(self, hazard: Array, row: Rows | Records, member: int) -> Array:
        """What the copula takes: the survival for its `factor`, or else the cumulative hazard."""
        return exp(-row.members[member].last.masked(hazard)) if self._has_factor else hazard

    def _hazard(self, member: int, values: Values, row: Rows) -> Array:
        params = self.form.params(member, values, row.predictors)
        log_t = row.members[member].last.log_t
        return self.form.margins[member].cumulative_hazard(log_t, params)

    def _event_term(self, member: int, values: Values, row: Rows) -> Array:
        params, record = self.form.params(member, values, row.predictors), row.members[member]
        return event_term(self.form.margins[member], record.last.log_t, record.event, params)

    def _outside_loop(self, member: int, values: Values, known: Known) -> Any:
        """The part of a member's own log-likelihood that needs no pass over the pairs."""
        if isinstance(known, Settled):
            return known.log_likelihood
        if isinstance(known, Baseline):
            multiplier = self._multiplier(member, values)
            gain = self.events[member].number * jnp.log(multiplier) - multiplier * known.hazard_sum
            return known.log_hazard_sum + gain
        if not self._is_power_law(member):
            return 0.0
        count, log_t, designs = self.events[member]
        params = self.form.params(member, values, self.form.predictors(values, designs))
        return count * self.form.margins[member].log_hazard(log_t, params)

    def _is_power_law(self, member: int) -> bool:
        """Whether the log hazard is linear in log time and in the covariates, so its mean is that of the mean event."""
        margin = self.form.margins[member]
        return margin.is_power_law and all(
            group.base == margin.proportional and group.parameter.is_positive_line
            for group in self.form.groups_of(member)
            if group.width
        )

    def _proportional_name(self, member: int) -> str:
        base = self.form.margins[member].proportional
        return next(group.name for group in self.form.groups_of(member) if group.base == base)

    def _multiplier(self, member: int, values: Values) -> Array:
        return plain(values[self._proportional_name(member)])
