"""The coordinates in which samplers and optimisers move.

They are on the link scale, free of the unit of time, and belong to whitened covariates. So a
search starts well, takes the same steps whatever the units, and meets little correlation.

A saved maximum is in these coordinates, so those of `supports=None` must not change.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop import priors
from jaxcop.core.density import Box
from jaxcop.core.drivers import Scalar, Tensor, driver_of, namespace
from jaxcop.core.parameters import Params, Transform
from jaxcop.lifetimes.form import Form, Group, Log, Values, as_params, from_link, plain
from jaxcop.lifetimes.likelihood.records import Records, offset_key
from jaxcop.margins import knots

_SPREAD = 1.5


class Anchor(NamedTuple):
    """The unit-free value on the link scale is `scale * link(value) + shift`."""

    scale: Scalar = 1.0
    shift: Scalar = 0.0


class Whitening(NamedTuple):
    """What makes the columns of a design matrix X orthonormal.

    Attributes:
        root: Upper triangular, with `root' root = X'X / n`.
        means: Of X's columns.
        constant: The coordinates of a linear predictor that is 1 everywhere, or the nearest to it.
        inverse: From coordinates to coefficients.
        offset: The mean of what fixed coefficients add to the predictor, or None.
    """

    root: Tensor
    means: Tensor
    constant: Tensor
    inverse: Tensor
    offset: Tensor | None

    @classmethod
    def of(cls, group: Group, records: Records, unmixed: list[int]) -> "Whitening":
        """The coefficients numbered in `unmixed` are their own coordinates."""
        driver = driver_of(records)
        xp, identity = driver.xp, np.eye(group.size)
        rows = xp.concatenate(records.designs[group.name])
        weights = xp.concatenate([records.weighted(records.shares(j)) for j in group.members or (None,)])
        weights = weights / weights.sum()
        # QR, because X'X squares the condition number of a covariate far from zero.
        root = xp.linalg.qr(xp.sqrt(weights)[:, None] * rows, mode="r")
        root = xp.pad(root, ((0, group.size - len(root)), (0, 0)))
        root, means = xp.sign(xp.diag(root))[:, None] * root, weights @ rows
        # A simulated covariate can come out constant, or repeat another. Such a fit must fail, not report noise.
        is_lost = (root * identity).sum(0) <= 100 * np.finfo(root.dtype).eps * xp.abs(root).sum(0)
        root = xp.where(is_lost.any(), np.nan, root)
        mixing = xp.where(np.isin(np.arange(group.size), unmixed)[:, None], identity, root) if unmixed else root
        constant = driver.solve_triangular(root.T, means, lower=True)
        offsets = records.designs.get(offset_key(group.name))
        offset = None if offsets is None else weights @ xp.concatenate(offsets)[:, 0]
        return cls(root, means, constant, driver.solve_triangular(mixing, identity, lower=False), offset)

    def padded(self, width: int) -> "Whitening":
        def pad(x: Tensor) -> np.ndarray:
            ones = np.diag(np.arange(width) >= len(x)) if x.ndim == 2 else 0
            return np.pad(x, (0, width - len(x))) + ones

        return Whitening(pad(self.root), pad(self.means), pad(self.constant), pad(self.inverse), self.offset)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coordinates:
    """The map from a vector `z` to a model's values, for one data set.

    Attributes:
        log_mean_times: For each member, the log of its geometric mean time.
        supports: By group, its `Transform`, or a dict of those of its coefficients that have one. With
            None, for maximum likelihood, a parameter whose range includes an end keeps its natural
            scale, within `box`.
        held: Values of the groups that `z` does not cover.
    """

    log_mean_times: tuple[Array, ...]
    whitening: dict[str, Whitening]
    supports: dict[str, Any] | None
    held: Values
    form: Form

    @classmethod
    def of(cls, form: Form, records: Records, held: Values, supports: dict[str, Any] | None = None) -> "Coordinates":
        whitening = {
            group.name: Whitening.of(group, records, list(supports[group.name]) if supports else [])
            for group in form.groups
            if group.width
        }
        log_means = tuple(x.log_mean_time(records.weighted(records.lasts(j))) for j, x in enumerate(records.members))
        return cls(log_means, whitening, supports, held, form)

    @property
    def free(self) -> Form:
        """The form of the groups that `z` covers."""
        return replace(self.form, groups=tuple(g for g in self.form.groups if g.name not in self.held))

    def values(self, z: Array) -> tuple[Values, Any]:
        """The values at `z`, and the log of their Jacobian in `z`, less a constant."""
        parts, values, log_jacobian = self.free.split(z), dict(self.held), 0.0
        for group in sorted(self.free.groups, key=self._rank):
            values[group.name], log_slope = self._unfold(group, parts[group.name], values)
            log_jacobian += log_slope
        return values, log_jacobian

    def log_jacobian_constant(self) -> Scalar:
        """What `values` leaves out of a posterior's log Jacobian: whitening, time scales and the widths of ranges."""
        assert self.supports is not None
        total: Scalar = 0.0
        for group in self.free.groups:
            supports, scaled = [self.supports[group.name]], 1
            if group.width:
                supports = list(self._supports(group).values())
                scaled = group.size - len(supports)
                total += jnp.log(jnp.diag(self.whitening[group.name].inverse)).sum()
            total += sum(map(_log_slope_constant, supports)) - scaled * jnp.log(self.time_scale(group))
        return total

    def position(self, point: Array) -> Array:
        """The position of a point. Where that is NaN, a parameter is as at the usual start."""
        usual, wanted, values, parts = self.free.split(self.start()), self.free.unpack(point), dict(self.held), {}
        for group in sorted(self.free.groups, key=self._rank):
            at_start = self._unfold(group, jnp.asarray(usual[group.name]), values)[0]
            values[group.name] = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), wanted[group.name], at_start)
            parts[group.name] = jnp.atleast_1d(self._fold(group, values))
        return jnp.concatenate([parts[group.name] for group in self.free.groups])

    def start(self) -> Tensor:
        """The usual start: each parameter at its declared `start`, or else at its link's zero."""
        parts = []
        for group in self.free.groups:
            declared = group.parameter
            is_plain = declared.start is None or not (self._keeps_range(group) or declared.is_bounded)
            start = np.zeros(1) if is_plain else declared.link(np.array([declared.start], float))
            if group.width:
                start = start * self.whitening[group.name].constant
            parts.append(declared.unlink(start) if self._is_natural(group) else start)
        return namespace(self.log_mean_times).concatenate(parts)

    def magnitude(self, z: Tensor) -> Tensor:
        """A margin's parameter on the whole line, such as a spline's weight, may be large and yet well known.

        That holds up to the spread of its declared prior. One that lies far beyond it is running off.
        """

        def largest(group: Group) -> float:
            declared = group.parameter
            if not group.members or group.width or not declared.is_real_line:
                return 1.0
            return max(getattr(priors.resolve(declared.prior), "sd", math.inf), 1.0) if declared.prior else math.inf

        groups = self.free.groups
        limits = np.repeat([largest(group) for group in groups], [group.size for group in groups])
        return namespace(z).clip(abs(z), 1.0, limits) if (limits > 1).any() else limits

    def spread(self) -> np.ndarray:
        """How far from the start to look for other modes. A formula's coefficients share one such distance."""
        parts = []
        for group in self.free.groups:
            declared, reach = group.parameter, _SPREAD
            if self._is_natural(group):
                reach = min(reach, (declared.upper - declared.lower) / 2)
            elif declared.is_real_line and not group.members:
                # A dependence on the whole line has no scale but that of its default prior.
                reach = getattr(priors.resolve(declared.default_prior), "sd", reach)
            parts.append(reach * np.append(1.0, np.full(group.size - 1, 0.3 / math.sqrt(group.size))))
        return np.concatenate(parts)

    def box(self) -> Box:
        groups = self.free.groups
        return Box.of([g.parameter if self._is_natural(g) else None for g in groups], [g.size for g in groups])

    def time_scale(self, group: Group) -> Array | float:
        """The `scale` of a group's anchor, which no parameter changes."""
        declared = group.parameter
        if not (declared.time_power and declared.is_real_line and group.members and self._keeps_range(group)):
            return 1.0
        return jnp.exp(declared.time_power * self._log_mean_time(group))

    def anchor(self, group: Group, values: Values, for_prior: bool = False) -> Anchor:
        """How to free a group of the unit of time, given the groups that rank before it."""
        declared, offset = group.parameter, self.whitening[group.name].offset if group.width else None
        shift: Scalar = 0.0 if offset is None else self.time_scale(group) * offset
        if not for_prior:
            for member, shear in self._shears(group).items():
                shift += shear(self._centres(member, values)) / len(group.members)
        if not (declared.has_time_unit and group.members and self._keeps_range(group)):
            return Anchor(shift=shift)
        for member, parameter in zip(group.members, group.declared, strict=True):
            if parameter.offset is not None and (parameter.offset_in_prior or not for_prior):
                shift += parameter.offset(self._centres(member, values), self.log_mean_times[member]) / len(
                    group.members
                )
        if declared.time_power and not declared.is_real_line:
            shift += declared.time_power * self._log_mean_time(group)
        return Anchor(self.time_scale(group), shift)

    def widened(self, form: Form) -> "Coordinates":
        """The same map for a form with more columns, whose coefficients are zero where their coordinates are."""
        widths = {group.name: group.width for group in form.groups if group.width}
        whitening = {name: x.padded(widths[name]) for name, x in self.whitening.items()}
        held = {k: cast(Array, np.pad(x, (0, widths[k] - len(x)))) if k in widths else x for k, x in self.held.items()}
        return replace(self, form=form, whitening=whitening, held=held)

    def _unfold(self, group: Group, z: Array, values: Values) -> tuple[Any, Any]:
        """A group's value at its coordinates, and the log of its Jacobian."""
        scale, shift = self.anchor(group, values)
        if group.width:
            whitening = self.whitening[group.name]
            mixed = (z - shift * whitening.constant) / scale
            log_slope: Scalar = 0.0
            for k, support in self._supports(group).items():
                value, slope = support.unlink(z[k])
                mixed, log_slope = mixed.at[k].set(value), log_slope + slope
            return whitening.inverse @ mixed, log_slope
        if self._is_natural(group):
            return z * jnp.exp(-shift), 0.0
        link = (z - shift) / scale
        if group.is_logged and self._keeps_range(group):
            return Log(link), link
        if self.supports is None:
            return group.range.unlink(link), 0.0
        value, log_slope = self.supports[group.name].unlink(link)
        return Log(jnp.log(value)) if group.is_logged else value, log_slope

    def _fold(self, group: Group, values: Values) -> Tensor:
        """The inverse of `_unfold`."""
        value, (scale, shift) = values[group.name], self.anchor(group, values)
        if group.width:
            whitening, value = self.whitening[group.name], plain(value)
            z = scale * (whitening.root @ value) + shift * whitening.constant
            for k, support in self._supports(group).items():
                z = z.at[k].set(support.link(value[k]))
            return z
        if self._is_natural(group):
            return plain(value) * jnp.exp(shift)
        if group.is_logged and self._keeps_range(group):
            assert isinstance(value, Log)
            return value.log + shift
        link = group.range.link if self.supports is None else self.supports[group.name].link
        return scale * link(as_params(group, value)[group.base]) + shift

    def _supports(self, group: Group) -> dict[int, Transform]:
        """The coefficients whose prior is bounded. Each has a link of its own, and is not whitened."""
        return {} if self.supports is None else self.supports[group.name]

    def _log_mean_time(self, group: Group) -> Array | float:
        return sum(self.log_mean_times[member] for member in group.members) / len(group.members)

    def _centres(self, member: int, values: Values) -> Params:
        """Those of a margin's parameters that are known, at the covariates' means."""
        params: dict[str, Array] = {}
        for group in self.form.groups_of(member):
            if group.name in values and group.width:
                _, means, _, _, offset = self.whitening[group.name]
                params |= from_link(group, means @ plain(values[group.name]) + (0.0 if offset is None else offset))
            elif group.name in values:
                params |= as_params(group, values[group.name])
        return params

    def _shears(self, group: Group) -> dict[int, Callable[[Params], Array]]:
        """By member. They straighten a posterior along a ridge, which a parameter that is held would cut."""
        if self.supports is None or not self._keeps_range(group):
            return {}
        free = [j for j in group.members if not any(other.name in self.held for other in self.form.groups_of(j))]
        return {j: shear for j in free if (shear := knots.shear(self.form.margins[j], group.base))}

    def _rank(self, group: Group) -> int:
        """An offset reads the parameters that have none, and those declared before it."""
        if all(parameter.offset is None for parameter in group.declared) or not group.members:
            return -1 if self._shears(group) else -2
        return max(list(self.form.margins[member].parameters).index(group.base) for member in group.members)

    def _is_natural(self, group: Group) -> bool:
        return self.supports is None and not group.width and group.parameter.closed != "neither"

    def _keeps_range(self, group: Group) -> bool:
        """Whether its prior leaves it the whole of an unbounded range."""
        if self.supports is None or group.width:
            return True
        return self.supports[group.name].covers(group.parameter)


def _log_slope_constant(support: Transform) -> Array:
    """What a transform leaves out of the log of its derivative."""
    slope, reported = jax.grad(support.unlink, has_aux=True)(jnp.zeros(()))
    return jnp.log(slope) - reported
