"""The coordinates in which samplers and optimisers move.

They are on the link scale, free of the unit of time, and belong to whitened covariates. So a
search starts well, takes the same steps whatever the units, and meets little correlation.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import erfc

from jaxcop.core.numerics import as_float
from jaxcop.model.blocks import Block
from jaxcop.model.sample import Sample
from jaxcop.model.structure import Structure, Values

# How near a maximum likelihood search may come to a finite end that is not part of the range.
_MARGIN = 1e-6


class Anchor(NamedTuple):
    """The unit-free value on the link scale is `scale * link(value) + shift`."""

    scale: Any = 1.0
    shift: Any = 0.0


class Whitening(NamedTuple):
    """For a design matrix X: upper triangular `root` with `root' root = X'X / n`, and X's means."""

    root: Array
    means: Array

    @property
    def constant(self) -> Array:
        """The coordinates of a linear predictor that is 1 everywhere, or the nearest to it."""
        return solve_triangular(self.root, self.means, trans="T")

    def except_rows(self, rows: Sequence[bool]) -> Array:
        """`root`, but leaving the marked coefficients as they are."""
        return jnp.where(np.array(rows)[:, None], jnp.eye(len(rows)), self.root)


class Coordinates:
    """The map from a vector `z` to a model's values, for one sample.

    Args:
        held: Values of the blocks that `z` does not cover.
        boxed: For maximum likelihood. Priors are ignored, and a parameter whose range includes
            an end keeps its natural scale, between the limits that `box` gives.
    """

    def __init__(self, structure: Structure, sample: Sample, held: Values | None = None, boxed: bool = False) -> None:
        self.structure, self.held, self.boxed = structure, held or {}, boxed
        self.blocks = [block for block in structure.blocks if block.name not in self.held]
        self.size = sum(len(block.names) for block in self.blocks)
        self._log_mean_times = [member.log_mean_time for member in sample.members]
        self.whitening = {b.name: _whiten(b, sample) for b in structure.blocks if b.design}

    def values(self, z: Array) -> Values:
        return self.values_and_log_jacobian(z)[0]

    def values_and_log_jacobian(self, z: Array) -> tuple[Values, Array]:
        """The values at `z`, and the log of their Jacobian in `z`, less a constant."""
        position = iter(range(self.size))
        parts = {block.name: [z[next(position)] for _ in block.names] for block in self.blocks}
        values, log_jacobian = dict(self.held), jnp.zeros(())
        for block in sorted(self.blocks, key=self._rank):
            unfold = self._coefficients if block.design else self._scalar
            values[block.name], log_slope = unfold(block, parts[block.name], values)
            log_jacobian += log_slope
        return values, log_jacobian

    def start(self) -> Array:
        """Where searches begin."""
        parts = []
        for block in self.blocks:
            declared = block.parameter
            is_plain = declared.start is None or not self._keeps_range(block)
            start = jnp.zeros(1) if is_plain else declared.link(as_float([declared.start]))
            if block.design:
                start = start * self.whitening[block.name].constant
            parts.append(declared.unlink(start) if self._is_natural(block) else start)
        return jnp.concatenate(parts)

    def box(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The limits of `z`, and of shape (2, size) whether each belongs to the range."""
        rows = []
        for block in self.blocks:
            p = block.parameter
            row = (-math.inf, math.inf, False, False)
            if self._is_natural(block):
                lower = p.lower if p.includes_lower else p.lower + _MARGIN
                upper = p.upper if p.includes_upper else p.upper - _MARGIN
                row = (lower, upper, p.includes_lower, p.includes_upper)
            rows += [row] * len(block.names)
        table = np.array(rows).T
        return table[0], table[1], table[2:] > 0

    def anchor(self, block: Block, values: Values, for_prior: bool = False) -> Anchor:
        """How to free a block of the unit of time, given the blocks that rank before it."""
        declared = block.parameter
        if not (declared.has_time_unit and block.members and self._keeps_range(block)):
            return Anchor()
        shift: Any = 0.0
        for member, parameter in zip(block.members, block.declared, strict=True):
            if parameter.offset is not None and (parameter.offset_in_prior or not for_prior):
                known = [b for b in self.structure.blocks_of(member) if b.name in values]
                centres = {b.base: self._centre(b, values[b.name]) for b in known}
                shift += parameter.offset(centres, self._log_mean_times[member]) / len(block.members)
        log_m = sum(self._log_mean_times[member] for member in block.members) / len(block.members)
        if not declared.time_power:
            return Anchor(1.0, shift)
        if declared.is_real_line:
            return Anchor(jnp.exp(declared.time_power * log_m), shift)
        return Anchor(1.0, shift + declared.time_power * log_m)

    def _scalar(self, block: Block, z: list[Array], values: Values) -> tuple[Array, Any]:
        scale, shift = self.anchor(block, values)
        if self._is_natural(block):
            return z[0] * jnp.exp(-shift), 0.0
        support = block.range if self.boxed else block.support()
        if support.is_bounded and not self.boxed:
            # A density that reaches a bound has an exponential tail under the logit, but a
            # normal one under the probit, which proposals and NUTS both cover far better.
            share = erfc(-z[0] / math.sqrt(2)) / 2
            return support.lower + (support.upper - support.lower) * share, -(z[0] ** 2) / 2
        link = (z[0] - shift) / scale
        return support.unlink(link), support.log_slope(link)

    def _coefficients(self, block: Block, z: list[Array], values: Values) -> tuple[Any, Any]:
        (scale, shift), whitening = self.anchor(block, values), self.whitening[block.name]
        supports = [block.range if self.boxed else block.support(k) for k in range(len(z))]
        # A coefficient whose prior is bounded gets a link of its own, and is not whitened.
        has_link = [not support.is_real_line for support in supports]
        constant = whitening.constant
        mixed = [
            supports[k].unlink(z[k]) if has_link[k] else (z[k] - shift * constant[k]) / scale for k in range(len(z))
        ]
        inverse = solve_triangular(whitening.except_rows(has_link), jnp.eye(len(z)))
        log_slope = sum(support.log_slope(x) for support, x in zip(supports, z, strict=True))
        return tuple(inverse @ jnp.stack(mixed)), log_slope

    def _centre(self, block: Block, value: Any) -> Array:
        """A parameter's value at the covariates' means."""
        if not block.design:
            return value
        return block.parameter.unlink(self.whitening[block.name].means @ jnp.stack(value))

    def _rank(self, block: Block) -> int:
        """An offset reads the parameters that have none, and those declared before it."""
        if all(parameter.offset is None for parameter in block.declared) or not block.members:
            return -1
        margins = [self.structure.margins[member] for member in block.members]
        return max(list(margin.parameters).index(block.base) for margin in margins)

    def _is_natural(self, block: Block) -> bool:
        return self.boxed and not block.design and block.parameter.closed != "neither"

    def _keeps_range(self, block: Block) -> bool:
        support, declared = block.support(), block.parameter
        is_whole = (support.lower, support.upper) == (declared.lower, declared.upper)
        return self.boxed or block.design is not None or is_whole


def _whiten(block: Block, sample: Sample) -> Whitening:
    rows = jnp.concatenate([jnp.stack(columns, axis=1) for columns in sample.designs[block.name]])
    weights = jnp.concatenate([sample.seen(member) for member in block.members or (None,)])
    weights = weights / weights.sum()
    # QR, because X'X squares the condition number of a covariate far from zero.
    root = jnp.linalg.qr(jnp.sqrt(weights)[:, None] * rows, mode="r")
    root = jnp.pad(root, ((0, rows.shape[1] - root.shape[0]), (0, 0)))
    return Whitening(jnp.sign(jnp.diag(root))[:, None] * root, weights @ rows)
