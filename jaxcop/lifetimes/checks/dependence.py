"""The posterior predictive check of the copula, on completed data (Gelman and others, 2005)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxcop import display
from jaxcop.core import random, weighted
from jaxcop.core.drivers import Scalar, Tensor
from jaxcop.data import Data
from jaxcop.engine import batches
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError, check_count
from jaxcop.lifetimes.checks.groups import rows_of
from jaxcop.lifetimes.form import Form
from jaxcop.lifetimes.likelihood.joint import of_copula
from jaxcop.lifetimes.likelihood.records import Records, Times
from jaxcop.lifetimes.prediction.distribution import Pair
from jaxcop.lifetimes.structure import Structure

# The dependence check uses at most this many pairs, spread evenly through the data.
_MAX_PAIRS = 2000
_REGIONS = ("all", "early", "late")


@dataclass(frozen=True, repr=False)
class DependenceCheck:
    """A posterior predictive check of the copula.

    At each draw the censored lifetimes are filled in from the model, and Kendall's tau of the
    completed pairs is set against that of as many new pairs. It is taken over `all` pairs, and
    over the `early` and the `late` half, where copulas of equal tau differ. Heavy censoring
    weakens the check, since the model then supplies much of the data.

    Attributes:
        draws: A row for each draw and region, with the `observed` and the `replicated` tau.
    """

    draws: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """By region: the mean taus, and the share of draws in which the replicated is the larger.

        A `p_value` near 0 says that the data are more dependent there than the model, and one
        near 1 that they are less.
        """
        draws = self.draws.dropna()
        draws = draws.assign(p_value=draws["replicated"] >= draws["observed"])
        return draws.groupby("region", sort=False)[["observed", "replicated", "p_value"]].mean()

    def __repr__(self) -> str:
        return display.text(self.summary())


def check_dependence(structure: Structure, data: Data, points: np.ndarray, seed: int) -> DependenceCheck:
    from scipy.stats import kendalltau

    if data.terminal == "both":
        raise InputError(
            "Competing risks show only the first of two events, so they cannot check a copula. "
            "fit.sensitivity() shows how the answers move with the dependence."
        )
    if data._clusters is not None and data._spells is not None:
        raise InputError("The dependence check cannot take spells in clusters. Compare other copulas with jc.compare.")
    if data._clusters is not None and data.entry is not None and data._clusters.largest > 2:
        raise InputError(
            "The dependence check cannot take clusters of more than two with delayed entry, since the others' entry "
            "changes the law of any two members. Compare other copulas with jc.compare."
        )
    if data._clusters is not None:
        structure, data = structure.as_pairs(), _as_pairs(data)
    if not data.is_paired:
        raise InputError("The dependence check needs pairs, but the model has one lifetime.")
    complete = np.flatnonzero(np.isfinite(data._of_lifetimes()["time"]).all(1))
    chosen = complete[
        weighted.spread_evenly(complete.size, None if data.weights is None else data.weights[complete], _MAX_PAIRS)
    ]
    keys = batches.keys(["check", check_count("seed", seed, 0)], range(len(points)))
    rows = np.flatnonzero(np.isin(data._units, chosen)) if data._spells else chosen
    completed = compiled(_complete, structure.form)(
        keys, points, structure.observe(rows_of(data, rows)), chosen if data._spells else None
    )

    def tau(u: np.ndarray, v: np.ndarray, region: str) -> float:
        inside = np.ones(u.size, bool) if region == "all" else (u + v > 1) == (region == "early")
        return float(kendalltau(u[inside], v[inside]).statistic) if inside.sum() > 2 else np.nan

    taus = [
        (draw, region, tau(*observed, region), tau(*replicated, region))  # type: ignore[call-arg]
        for draw, (observed, replicated) in enumerate(completed)
        for region in _REGIONS
    ]
    return DependenceCheck(pd.DataFrame(taus, columns=["draw", "region", "observed", "replicated"]))


def _as_pairs(data: Data) -> Data:
    """Each cluster's members, two by two. No member is in two pairs."""
    assert data.cluster is not None
    order = np.argsort(data.cluster, kind="stable")
    labels = data.cluster[order]
    firsts = np.flatnonzero(
        (labels[:-1] == labels[1:]) & ((np.arange(order.size) - np.searchsorted(labels, labels))[:-1] % 2 == 0)
    )
    if not firsts.size:
        raise InputError("The dependence check needs clusters of two or more.")
    rows = order[firsts[:, None] + np.arange(2)]
    weights = None if data.weights is None else data._row_counts[rows[:, 0]]
    covariates, arrays = jax.tree.map(lambda x: x[rows], (data.encoded, data.arrays()))
    return Data.unchecked(covariates, weights=weights, **arrays)


def _complete(form: Form, keys: Array, points: Array, records: Records, chosen: Array | None) -> Array:
    """Survival values of the completed and of new pairs, of shape (draws, 2, members, pairs).

    If the records are spells, `chosen` has the numbers of their pairs.
    """

    def at_draw(key: Array, point: Array) -> Array:
        pair = Pair.at(form, point, records.designs)

        def log_survival(member: int, times: Times | None, otherwise: float) -> Array:
            if times is None:
                return jnp.full(records.size, otherwise)
            value = pair.log_margin(member, times.log_t)
            return value if times.mask is None else jnp.where(times.mask > 0, value, otherwise)

        def of_pairs(x: Array) -> Array:
            return x if chosen is None or records.clusters is None else records.clusters.sum(x)[chosen]

        # Row 0 confines each member to its record, and row 1 only to having outlived its entry.
        ranges = []
        for j, member in enumerate(records.members):
            stop, start = log_survival(j, member.last, 0.0), log_survival(j, member.entry, 0.0)
            at_entry, event = start * records.firsts(j), of_pairs(member.event)
            high = jnp.exp(jnp.stack([of_pairs(stop - (start - at_entry)), of_pairs(at_entry)]))
            low = jnp.where(event > 0, high[0], jnp.exp(of_pairs(log_survival(j, member.upper, -jnp.inf))))
            ranges.append((jnp.stack([low, 0 * low]), high, jnp.stack([event, 0 * event])))
        if chosen is not None:
            predictors = of_copula(form, records.rows(pair.predictors))
            pair = replace(pair, predictors=jax.tree.map(lambda x: x[chosen], predictors))
        uniforms = random.uniform(random.as_key(key), (2, *high.shape))
        return jnp.stack(_draw_within(pair, ranges, uniforms), axis=1)

    return lax.map(lambda x: at_draw(*x), (keys, points))


def _draw_within(pair: Pair, ranges: list[tuple[Array, Array, Array]], uniforms: Tensor) -> tuple[Array, Array]:
    """Draw (u, v) from the copula within a rectangle, a side of which may be a single point."""
    (u_low, u_high, _), (v_low, v_high, v_is_exact) = ranges

    def partial(u: Array, v: Array, d1: Scalar, d2: Scalar) -> Array:
        log_u, log_v = (jnp.log(jnp.clip(x, 1e-100, 1 - 1e-12)) for x in (u, v))
        return jnp.exp(pair.copula.log_partial(log_u, log_v, d1, d2, pair.params(None)))

    def mass_below(u: Array) -> Array:
        return partial(u, v_high, 0, v_is_exact) - (1 - v_is_exact) * partial(u, v_low, 0, 0)

    u = _invert(mass_below, u_low, u_high, uniforms[0])
    return u, _invert(lambda v: partial(u, v, 1, 0), v_low, v_high, uniforms[1])


def _invert(mass: Callable[[Array], Array], low: Array, high: Array, share: Array) -> Array:
    """By bisection, where an increasing function has made `share` of its rise from `low` to `high`."""
    bottom, top = lax.map(mass, jnp.stack([low, high]))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_short = mass(middle) < bottom + share * (top - bottom)
        return jnp.where(is_short, middle, ends[0]), jnp.where(is_short, ends[1], middle)

    return lax.fori_loop(0, 20, halve, (low, high))[1]
