"""Cox's (1972) partial likelihood and its baseline hazard, from sums over the risk sets.

One sort numbers the event times. After it, an evaluation takes a few steps for each row, and with strata or delayed
entry `log(times)` more for each time. The same code runs in NumPy and in a compiled program.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxcop.core.drivers import Tensor, namespace, static
from jaxcop.data.rules import ROUNDING
from jaxcop.lifetimes.cox.ranges import RangeSums, add_at, spread

# Efron's sums take this many terms one by one, and the others by Euler and Maclaurin's formula.
_EXACT_TERMS = 8


class Steps(NamedTuple):
    """The baseline at each event time. Entry 0 stands for no time, and is 0.

    Attributes:
        events: Their total weight.
        log_risk: The log of the risk set's total risk; under Efron's rule, its mean as the tied events leave.
        jumps: Of the baseline's cumulative hazard.
        own_jumps: The part of the jump for which one of the tied events was at risk.
    """

    events: Tensor
    log_risk: Tensor
    jumps: Tensor
    own_jumps: Tensor

    def scaled(self, factors: Tensor) -> "Steps":
        """As if each event time counted for its factor."""
        return Steps(factors * self.events, self.log_risk, factors * self.jumps, factors * self.own_jumps)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RiskSets:
    """The event times are numbered from 1, stratum by stratum. A row is at risk at those in `(first, last]`.

    Attributes:
        origin: For each row, the number of event times in earlier strata.
        size: A bound on the numbers.
        is_efron: Whether tied events leave the risk set one by one (Efron, 1977), or all stay (Breslow, 1974).
        is_nested: Whether every row is at risk from the first number, so that a running sum serves.
    """

    origin: Tensor
    first: Tensor
    last: Tensor
    event: Tensor
    size: int = static()
    is_efron: bool = static()
    is_nested: bool = static()

    @classmethod
    def of(cls, start: Tensor | None, stop: Tensor, event: Tensor, strata: Tensor, count: int, is_efron: bool) -> Self:
        """From rows at risk in `(start, stop]`, each in one of `count` strata. A row with no record has a NaN stop."""
        xp, rows = namespace(stop, event, strata), len(stop)
        times = xp.nan_to_num(stop if start is None else xp.concatenate([stop, xp.minimum(start, stop)]))
        within, flags = xp.resize(strata, times.shape), xp.pad(event > 0, (0, len(times) - rows))
        order = xp.lexsort((times, within))
        times, within = times[order], within[order]
        is_new = (times[:-1] < times[1:] * (1 - ROUNDING)) | (within[:-1] != within[1:])
        distinct = xp.cumsum(xp.append(0, is_new))
        has_event = add_at(distinct, 1.0 * flags[order], len(times)) > 0
        numbers = add_at(order, 1.0 * xp.cumsum(has_event)[distinct], len(times)).astype(np.int32)
        counts = add_at(within, 1.0 * (xp.append(True, is_new) & has_event[distinct]), count)
        origin, last = (xp.cumsum(counts) - counts).astype(np.int32)[strata], numbers[:rows]
        first = origin if start is None else xp.minimum(numbers[rows:], last - flags[:rows])
        size = int(counts.sum()) + 1 if xp is np else rows + 1
        return cls(origin, first, last, 1.0 * flags[:rows], size, is_efron, start is None and count == 1)

    def with_rows(self, change: Callable[[Tensor], Tensor], size: int) -> Self:
        """With each array changed alike, as padding does. A row of zeros is never at risk."""
        return replace(jax.tree.map(change, self), size=size)

    def at_risk(self, x: Tensor) -> Tensor:
        """At each event time, the sum of `x` over the rows at risk."""
        if self.is_nested:
            return namespace(x).cumsum(add_at(self.last, x, self.size)[::-1])[::-1]
        return spread(x, self.first, self.last, self.size)

    def of_events(self, x: Tensor) -> Tensor:
        """At each event time, the sum of `x` over its events."""
        return add_at(self.last, self.event * x, self.size)

    def ties(self, weights: Tensor) -> Tensor:
        """How many events are tied at each time. Whole weights repeat their rows, and with others a row is one."""
        xp = namespace(weights)
        return self.of_events(xp.where((weights % 1 == 0).all(), weights, weights > 0))

    def steps(self, risks: Tensor, weights: Tensor, ties: Tensor) -> Steps:
        """From each row's relative risk, `exp(x @ beta)`."""
        return self.steps_from(self.of_events(weights), *self.totals(risks * weights), ties)

    def totals(self, risks: Tensor) -> tuple[Tensor, Tensor]:
        """At each event time, the total risk of those at risk, and of those who fail."""
        return self.at_risk(risks), self.of_events(risks)

    def steps_from(self, events: Tensor, at_risk: Tensor, failing: Tensor, ties: Tensor) -> Steps:
        xp = namespace(at_risk)
        at_risk = xp.where(events > 0, at_risk, 1.0)
        jumps = events / at_risk
        if not self.is_efron:
            return Steps(events, xp.log(at_risk), jumps, jumps)
        share = xp.maximum(failing / at_risk, 1e-9)
        mean_log, excess = efron_means(share, xp.maximum(ties, 1.0))
        return Steps(events, xp.log(at_risk) + mean_log, jumps * (1 + excess), jumps * (1 + excess - excess / share))

    def baseline(self, steps: Steps) -> tuple[Tensor, Tensor]:
        """The baseline's cumulative hazard at each row's start and at its stop."""
        return self._baseline(steps.jumps, steps.own_jumps)

    def baseline_at_risk(self, steps: Steps) -> Tensor:
        """What the baseline's cumulative hazard gains while each row is at risk."""
        return RangeSums(steps.jumps).between(self.first, self.last) - self._unseen(steps.jumps, steps.own_jumps)

    def baseline_before_events(self, steps: Steps, ties: Tensor) -> tuple[Tensor, Tensor]:
        """`baseline`, but just before a row's own event, on average over the orders of those that are tied with it.

        A stratum's first event gets half of its own step, since a copula may have no density where the hazard is 0.
        """
        xp = namespace(steps)
        each = steps.jumps / xp.maximum(ties, 1.0)
        start, stop = self._baseline(steps.jumps, (steps.jumps - each) / 2)
        return start, xp.maximum(stop, self.event * each[self.last] / 2)

    def _baseline(self, jumps: Tensor, own_jumps: Tensor) -> tuple[Tensor, Tensor]:
        xp, unseen = namespace(jumps), self._unseen(jumps, own_jumps)
        if self.is_nested:
            return xp.zeros_like(unseen), xp.cumsum(jumps)[self.last] - unseen
        start, stop = RangeSums(jumps).between(self.origin, xp.stack([self.first, self.last]))
        return start, stop - unseen

    def _unseen(self, jumps: Tensor, own_jumps: Tensor) -> Tensor:
        """The part of its last jump that a row with an event was not at risk for."""
        return self.event * (jumps - own_jumps)[self.last]


def efron_means(share: Tensor, ties: Tensor) -> tuple[Tensor, Tensor]:
    """The means of `log(1 - x)` and of `x / (1 - x)` over `x = share * j / ties`, for `j` from 0 to `ties - 1`.

    The work does not depend on `ties`, which weights can make large. The error is about 1e-10.
    """
    xp, u = namespace(share), share / ties
    m = xp.maximum(ties - _EXACT_TERMS, 0.0)
    log_left, left = xp.log1p(-m * u), 1 - m * u
    v = u / left
    logs = -left * log_left / u - m - log_left / 2 - (v - u) / 12 + (v**3 - u**3) / 360 - (v**5 - u**5) / 1260
    excess = -log_left / u - m - m * v / 2 + (v / left - u) / 12 - (v**3 / left - u**3) / 120
    excess += (v**5 / left - u**5) / 252 - (v**7 / left - u**7) / 240
    x = u * xp.maximum(ties - np.arange(1, _EXACT_TERMS + 1)[:, None], 0.0)
    return (logs + xp.log1p(-x).sum(0)) / ties, (excess + (x / (1 - x)).sum(0)) / ties


def within_strata(design: np.ndarray, strata: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A design less its strata's means, and the numbers of the columns that then add something to those before them."""
    codes, sizes = np.unique(strata, return_inverse=True)[1], np.linalg.norm(design, axis=0)
    centred = design - np.column_stack([np.bincount(codes, x) / np.bincount(codes) for x in design.T])[codes]
    basis, kept = np.zeros((len(design), 0)), list[int]()
    for number, column in enumerate(centred.T):
        for _ in range(2):  # The second pass removes the rounding of the first.
            column = column - basis @ (column @ basis)
        if (length := np.linalg.norm(column)) > 1e-10 * sizes[number]:
            basis, kept = np.column_stack([basis, column / length]), [*kept, number]
    return centred, np.array(kept, int)
