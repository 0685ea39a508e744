"""Which prior each parameter has, and their joint density.

A prior's numbers are arguments of a program, and only its kind is compiled. The density is a product over sites.
A site is a parameter on its natural scale, or a coefficient: the user's own if the user gave it a
prior, and otherwise that of a whitened covariate. Constants are left out, but for `log_scale`.
The exception is a smoothed hazard, whose ratios have one joint density; see `smoothing`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop import priors as distributions
from jaxcop.core import random
from jaxcop.core.conditionals import Index
from jaxcop.core.drivers import Tensor
from jaxcop.core.numerics import impossible_unless_finite
from jaxcop.core.parameters import Range, Transform
from jaxcop.errors import InputError
from jaxcop.lifetimes.form import Group, Log, Values, plain
from jaxcop.lifetimes.formulas.formula import Columns
from jaxcop.lifetimes.likelihood import smoothing
from jaxcop.lifetimes.likelihood.coordinates import Anchor, Coordinates
from jaxcop.lifetimes.likelihood.smoothing import Step
from jaxcop.lifetimes.structure import Structure
from jaxcop.priors import Normal, Prior, fitted_to, transform, within_support

#: By group name: the user's prior for each of its numbers, or None for the default.
Given = dict[str, tuple[Prior | None, ...]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScalarPrior:
    """The prior of a parameter that has no formula. A default one applies to its unit-free value.

    With a `step` the prior is a random walk, and `distribution` only gives the sweeps their candidates.
    """

    distribution: Prior
    is_default: bool | Array
    support: Transform
    step: Step | None = None

    def padded(self, width: int) -> "ScalarPrior":
        return self

    def density(self, coordinates: Coordinates, group: Group) -> "ScalarDensity":
        return ScalarDensity(coordinates, group, self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoefficientPrior:
    """The prior of a formula's coefficients.

    A default applies to the coefficient of a whitened covariate, and a user's prior to the user's own.

    Attributes:
        mean, sd: For each coefficient, its normal prior; an `sd` of infinity where it has another.
        is_default: For each coefficient.
        at_means: The parameter's own default, which applies at the covariates' means if `has_intercept`.
        others: By coefficient's number, a user's prior that is not normal.
        supports: By coefficient's number, the transform for each of `others` that does not cover the whole line.
        step: Its place in a random walk. For the sites that this covers, `mean` and `sd` only give candidates.
    """

    mean: np.ndarray
    sd: np.ndarray
    is_default: np.ndarray
    at_means: Prior
    has_intercept: bool | Array
    others: dict[int, Prior]
    supports: dict[int, Transform]
    step: Step | None = None

    def padded(self, width: int) -> "CoefficientPrior":
        def pad(x: np.ndarray, blank: float) -> np.ndarray:
            return np.pad(x, (0, width - len(x)), constant_values=blank)

        padded = replace(self, mean=pad(self.mean, 0), sd=pad(self.sd, 1), is_default=pad(self.is_default, True))
        return replace(padded, step=self.step and self.step.padded(width))

    def density(self, coordinates: Coordinates, group: Group) -> "CoefficientDensity":
        return CoefficientDensity(coordinates, group, self)


Priors = dict[str, ScalarPrior | CoefficientPrior]


def chosen(group: Group, columns: Columns | None, priors: Mapping[str, Prior]) -> tuple[Prior | None, ...]:
    """The user's prior for each of a group's numbers, fitted to its range."""
    keys = [group.setting(priors, column) for column in (columns.names if columns else [None])]
    return tuple(None if key is None else fitted_to(group.range, key, priors[key]) for key in keys)


def given(structure: Structure, priors: Mapping[str, Prior]) -> Given:
    """Share out a model's priors."""
    return {group.name: chosen(group, structure.columns.get(group), priors) for group in structure.free_groups}


def default(group: Group, columns: Columns | None = None, index: int = 0) -> Prior:
    """The default prior of the unit-free value, or of a coefficient of whitened covariates."""
    if columns is None or (index == 0 and columns.has_intercept):
        return distributions.resolve(group.parameter.default_prior).over(group.parameter)
    return Normal(0, 2.5 if columns.has_intercept else 5)


def each(structure: Structure, priors: Mapping[str, Prior]) -> list[Prior]:
    """Every free parameter's prior, the defaults too, where they are independent."""
    own = given(structure, priors)
    if walked := [g.name for g in structure.free_groups if smoothing.step_of(structure, g, own[g.name])]:
        raise InputError(
            f"Calibration needs a prior for each parameter alone, but {', '.join(walked)} have a joint one that "
            "smooths. Give them priors, or use piecewise(cuts=[...]) without pieces."
        )
    return [
        prior or default(group, structure.columns.get(group), k)
        for group in structure.free_groups
        for k, prior in enumerate(own[group.name])
    ]


def log_constant(structure: Structure, priors: Mapping[str, Prior]) -> float:
    """What normalises the priors' kernels, each over the range to which it is cut."""
    total, own = 0.0, given(structure, priors)
    for group in structure.free_groups:
        columns, step = structure.columns.get(group), smoothing.step_of(structure, group, own[group.name])
        for k, prior in enumerate(own[group.name]):
            if step and step.covers(k):
                continue
            # An intercept's default is the parameter's own, at the covariates' means.
            is_at_means = columns is not None and columns.has_intercept and k == 0 and prior is None
            law, within = (
                (prior or default(group, columns, k)).snapshot(),
                group.parameter if is_at_means else group.range,
            )
            total += law.log_constant() - float(law.log_mass(within.lower, within.upper))
    return total


def as_arguments(structure: Structure, priors: Mapping[str, Prior]) -> Priors:
    """By group name, its `ScalarPrior` or its `CoefficientPrior`."""
    found: Priors = {}
    for group, (name, own) in zip(structure.free_groups, given(structure, priors).items(), strict=True):
        step = smoothing.step_of(structure, group, own)
        if group.width:
            found[name] = _of_coefficients(group, structure.columns[group], own, step)
        else:
            found[name] = ScalarPrior(
                (own[0] or default(group)).snapshot(), own[0] is None, transform(group.range, own[0]), step
            )
    return found


def _of_coefficients(
    group: Group, columns: Columns, own: tuple[Prior | None, ...], step: Step | None
) -> CoefficientPrior:
    is_default = np.array([x is None for x in own])
    if step:
        # A walk's sites are the log ratio at the covariates' means, and the strata's own coefficients.
        own = tuple(Normal(0, 2.5) if step.covers(k) else x for k, x in enumerate(own))
        is_default &= [k == 0 or not step.covers(k) for k in range(group.size)]
    has_intercept = columns.has_intercept and own[0] is None
    priors = [None if k == 0 and has_intercept else x or default(group, columns, k) for k, x in enumerate(own)]
    mean, sd = np.array([(x.mean, x.sd) if type(x) is Normal else (0.0, np.inf) for x in priors]).T
    others = {k: x.snapshot() for k, x in enumerate(priors) if x is not None and type(x) is not Normal}
    supports = {k: transform(Range(), x) for k, x in others.items() if not x.support.is_real_line}
    return CoefficientPrior(mean, sd, is_default, default(group), has_intercept, others, supports, step)


def describe(structure: Structure, priors: Mapping[str, Prior]) -> dict[str, str]:
    """Each free parameter's prior, in words."""
    words, own = {}, given(structure, priors)
    for group in structure.free_groups:
        columns, step = structure.columns.get(group), smoothing.step_of(structure, group, own[group.name])
        for index, (name, prior) in enumerate(zip(structure.names_of(group), own[group.name], strict=True)):
            scales = []
            if columns:
                is_intercept = index == 0 and columns.has_intercept
                scales = [f"{group.name} at the mean covariates" if is_intercept else "whitened"]
            if group.parameter.prior_has_time_unit and not (columns and index):
                scales.append("time in units of its geometric mean")
            usual = f"{default(group, columns, index)} (default{''.join(f'; {s}' for s in scales)})"
            if step and step.covers(index):
                usual = f"{step} (default{'; one for each stratum' if columns and columns.stratification else ''})"
            words[name] = usual if prior is None else str(prior)
    return words


@dataclass(frozen=True)
class ScalarDensity:
    """The prior of a parameter that has no formula."""

    coordinates: Coordinates
    group: Group
    prior: ScalarPrior

    def anchor(self, values: Values) -> Anchor | None:
        """What takes the parameter to the scale of its prior, or None if it is on that scale."""
        if not self.group.parameter.prior_has_time_unit:
            return None
        scale, shift = self.coordinates.anchor(self.group, values, for_prior=True)
        return Anchor(jnp.where(self.prior.is_default, scale, 1.0), jnp.where(self.prior.is_default, shift, 0.0))

    def total(self, values: Values) -> Array:
        """Its own part of the log prior. For a ratio in a walk, that is the Jacobian of its log."""
        return -self.log_ratios(values) if self.prior.step else self.term(values)

    def log_ratios(self, values: Values) -> Array:
        return jnp.log(plain(values[self.group.name]))

    def term(self, values: Values) -> Array:
        """The log-density of `place`'s draws."""
        x, distribution, anchor = values[self.group.name], self.prior.distribution, self.anchor(values)
        if isinstance(x, Log):
            shift = anchor.shift if anchor else 0.0
            return distribution.log_kernel_of_log(x.log + shift) + shift
        if anchor is None:
            density = within_support(distribution, x)
        elif self.group.parameter.is_positive_line:
            density = within_support(distribution, x * jnp.exp(anchor.shift)) + anchor.shift
        else:
            density = within_support(distribution, anchor.scale * x + anchor.shift) + jnp.log(anchor.scale)
        return jnp.where(self.group.range.contains(x), density, -jnp.inf)

    def place(self, values: Values, draw: Array) -> Array:
        """The parameter's value for a draw from the prior's distribution."""
        if (anchor := self.anchor(values)) is None:
            return draw
        is_multiplied = self.group.parameter.is_positive_line
        return draw * jnp.exp(-anchor.shift) if is_multiplied else (draw - anchor.shift) / anchor.scale

    def log_scale(self) -> float:
        return 0.0


@dataclass(frozen=True)
class CoefficientDensity:
    """The prior of a formula's coefficients."""

    coordinates: Coordinates
    group: Group
    prior: CoefficientPrior

    @property
    def mixing(self) -> Array:
        """The upper triangular matrix that takes coefficients to sites."""
        root = self.coordinates.whitening[self.group.name].root
        return jnp.where(self.prior.is_default[:, None], root, np.eye(len(root)))

    def anchor(self, values: Values) -> tuple[Array, Tensor]:
        """The scale and the shift that take each site to the scale of its prior."""
        scale, shift = self.coordinates.anchor(self.group, values, for_prior=True)
        constant = self.coordinates.whitening[self.group.name].constant
        return jnp.where(self.prior.is_default, scale, 1.0), shift * (self.prior.is_default * constant)

    def total(self, values: Values) -> Array:
        """Its own part of the log prior, without the sites that are in a walk."""
        free = self._unit_free(values)
        counts = (np.arange(free.size) > 0) - self._marks.sum(0) if self.prior.step else jnp.ones_like(free)
        return self._normal_terms(free) @ counts + sum(term for _, term in self._other_terms(free))

    def log_ratios(self, values: Values) -> Array:
        """A smoothed ratio's log in each stratum, at the means of the other covariates."""
        free, means = self._unit_free(values), self.coordinates.whitening[self.group.name].means
        return free[0] + (self._marks - means * self._marks.sum(0)) @ free

    @property
    def _marks(self) -> Array:
        assert self.prior.step is not None
        return jnp.asarray(self.prior.step.marks)

    def term(self, values: Values, k: Index) -> Array:
        """The log-density of one site."""
        free = self._unit_free(values)
        return self._normal_terms(free)[k] + sum(jnp.where(k == j, x, 0.0) for j, x in self._other_terms(free))

    def draw(self, key: Array, shape: random.Shape) -> list[Array]:
        """A draw of each kind that a site may need."""
        kinds = [self.prior.at_means, *self.prior.others.values()]
        normal = jnp.asarray(random.normal(key, shape))
        return [normal, *(x.draw(jnp.asarray(random.fold(key, j)), shape) for j, x in enumerate(kinds))]

    def place(self, values: Values, k: Index, draws: list[Array]) -> Array:
        """A site's value for `draws`."""
        prior, (normal, at_means, *others), (scale, shift) = self.prior, draws, self.anchor(values)
        free = jnp.asarray(prior.mean)[k] + jnp.asarray(prior.sd)[k] * normal
        free = jnp.where((k == 0) & prior.has_intercept, self.group.parameter.link(at_means), free)
        for j, draw in zip(prior.others, others, strict=True):
            free = jnp.where(k == j, draw, free)
        return (free - shift[k]) / scale[k]

    def log_scale(self) -> Array:
        """The log of the Jacobian from coefficients to the scale of their priors, which no parameter changes."""
        scale = self.coordinates.time_scale(self.group)
        return jnp.log(jnp.diag(self.mixing) * jnp.where(self.prior.is_default, scale, 1.0)).sum()

    def _unit_free(self, values: Values) -> Array:
        scale, shift = self.anchor(values)
        return scale * (self.mixing @ plain(values[self.group.name])) + shift

    def _normal_terms(self, free: Array) -> Array:
        return -0.5 * ((free - self.prior.mean) / self.prior.sd) ** 2

    def _other_terms(self, free: Array) -> list[tuple[int, Array]]:
        prior, link = self.prior, self.group.parameter
        first = jnp.where(prior.has_intercept, free[0], 0.0)
        if link.is_positive_line:
            at_means = prior.at_means.log_kernel_of_log(first) + first
        else:
            at_means = within_support(prior.at_means, jnp.asarray(link.unlink(first))) + link.log_slope(first)
        others = [(k, within_support(distribution, free[k])) for k, distribution in prior.others.items()]
        return [(0, jnp.where(prior.has_intercept, at_means, 0.0)), *others]


GroupDensity = ScalarDensity | CoefficientDensity


def densities(coordinates: Coordinates, priors: Priors) -> list[GroupDensity]:
    """The density of each group that the coordinates cover."""
    return [priors[group.name].density(coordinates, group) for group in coordinates.free.groups]


def add_prior(log_likelihood: Array | float, parts: list[GroupDensity], values: Values) -> Array:
    """The log posterior density. It is -inf, never NaN, where a value is impossible."""
    walks: dict[tuple[int, ...], list[tuple[Step, Array]]] = {}
    for part in parts:
        if part.prior.step:
            walks.setdefault(part.group.members, []).append((part.prior.step, part.log_ratios(values)))
    terms = [*(part.total(values) for part in parts), *map(smoothing.log_density, walks.values())]
    return impossible_unless_finite(log_likelihood + sum(terms))
