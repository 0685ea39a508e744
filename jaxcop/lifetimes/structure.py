"""A model laid out for particular covariates: the name of every number that is to be estimated."""

from dataclasses import dataclass, replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core.drivers import Tensor
from jaxcop.core.numerics import as_float
from jaxcop.core.parameters import Range
from jaxcop.data import Data
from jaxcop.lifetimes.form import Form, Group, Log, Values
from jaxcop.lifetimes.formulas.bases import Learned
from jaxcop.lifetimes.formulas.expressions import Covariates
from jaxcop.lifetimes.formulas.formula import Columns
from jaxcop.lifetimes.likelihood.joint import PairJoint
from jaxcop.lifetimes.likelihood.records import STRATA, DesignMatrices, Records, offset_key
from jaxcop.margins import knots


@dataclass(frozen=True)
class Structure:
    """A form, and for each of its groups the columns of its formula, or None.

    Attributes:
        fixed: The groups without a formula that are held at a value. A form's points include them, and
            `names` does not.
        member_contrasts: By group and column, the coefficients that stand for a difference between members
            whose margins differ in other ways too.
        baselines: Under Cox margins, each member's columns. Each of their strata has a free baseline.
    """

    form: Form
    formulas: tuple[Columns | None, ...]
    fixed: tuple[tuple[str, float], ...] = ()
    member_contrasts: tuple[tuple[str, int], ...] = ()
    baselines: tuple[Columns, ...] = ()

    def with_member_contrasts(self, covariates: Covariates) -> "Structure":
        """With `member_contrasts` found: the columns that together mark the second member, as a treatment does."""
        fixed, groups = dict(self.fixed), self.form.groups
        own = [{g.base: fixed.get(g.name, g.name) for g in groups if g.members == (j,)} for j in (0, 1)]
        shared = {group: columns for group, columns in self.columns.items() if len(group.members) == 2}
        if not shared or (own[0] == own[1] and self.form.margins[0] == self.form.margins[1]):
            return self
        found, count = [], max((len(np.atleast_1d(x.values)) for x in covariates.values()), default=1)
        for group, columns in shared.items():
            design = np.concatenate([columns.matrix(covariates, j, count) for j in (0, 1)])
            is_seen = np.isfinite(design).all(1)
            design, marks = design[is_seen], np.repeat([0.0, 1.0], count)[is_seen]
            design = design / np.maximum(np.abs(design).max(0, initial=0.0), 1e-300)
            weights = np.linalg.lstsq(design, marks)[0]
            if np.allclose(design @ weights, marks, atol=1e-8):
                found += [(group.name, int(k)) for k in np.flatnonzero(np.abs(weights) > 1e-8)]
        return replace(self, member_contrasts=tuple(found))

    @property
    def free_groups(self) -> list[Group]:
        return [group for group in self.form.groups if group.name not in dict(self.fixed)]

    @property
    def free(self) -> np.ndarray:
        """Where the free parameters lie in a point of the form."""
        groups = self.form.groups
        return np.flatnonzero(np.repeat([g in self.free_groups for g in groups], [g.size for g in groups]))

    @property
    def held(self) -> Values:
        """The fixed values, as the likelihood takes them."""
        logged = {group.name for group in self.form.groups if group.is_logged}
        return {name: Log(np.log(x)) if name in logged else cast(Array, np.float64(x)) for name, x in self.fixed}

    def whole_points(self, points: np.ndarray) -> np.ndarray:
        """Points of the free parameters, along a last axis, with the fixed ones put in. Further entries stay."""
        whole, (points, further) = (
            np.zeros((*points.shape[:-1], self.form.size)),
            np.split(points, [len(self.free)], -1),
        )
        whole[..., self.free] = points
        whole[..., np.setdiff1d(np.arange(self.form.size), self.free)] = jax.tree.leaves([*self.held.values()])
        return np.concatenate([whole, further], axis=-1)

    def values(self, vector: Tensor) -> Values:
        """From the free parameters on the scale of the tables, in the order of `names`."""
        free = replace(self.form, groups=tuple(self.free_groups)).split(vector)
        return {**free, **{name: as_float(x) for name, x in self.fixed}}

    @property
    def columns(self) -> dict[Group, Columns]:
        """The groups that have a formula, and its columns."""
        return {group: x for group, x in zip(self.form.groups, self.formulas, strict=True) if x}

    @property
    def every_columns(self) -> list[Columns]:
        return [*self.columns.values(), *self.baselines]

    @property
    def baseline_count(self) -> int:
        """Members that share their rate share their baselines."""
        is_shared = any(len(group.members) == 2 for group in self.form.groups)
        return sum(columns.stratum_count for columns in self.baselines[: 1 if is_shared else 2])

    def strata(self, covariates: Covariates, member: int, n: int) -> Tensor:
        """The number of each row's baseline, as a design of one column."""
        own = self.baselines[member]
        return (1.0 * own.strata(covariates, member, n) + member * (self.baseline_count - own.stratum_count))[:, None]

    def names_of(self, group: Group) -> tuple[str, ...]:
        return tuple(f"{group.name}[{x}]" for x in self.columns[group].names) if group.width else (group.name,)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(name for group in self.free_groups for name in self.names_of(group))

    @property
    def ranges(self) -> tuple[Range, ...]:
        return tuple(group.range for group in self.free_groups for _ in range(group.size))

    @property
    def covariates(self) -> set[str]:
        """The covariates in its formulas."""
        return {name for columns in self.every_columns for name in columns.variables()}

    @property
    def learned(self) -> Learned:
        """The centres and knots of its formulas."""
        factors = [factor for columns in self.every_columns for factor in columns.every_factor]
        return dict(item for factor in factors for item in factor.expression.learned)

    def designs(self, covariates: Covariates, n: int) -> DesignMatrices:
        """The design matrices of `n` rows of covariates."""
        designs = {}
        for group, columns in self.columns.items():
            designs[group.name] = tuple(columns.matrix(covariates, j, n) for j in group.members or (0,))
            if columns.fixed:
                designs[offset_key(group.name)] = tuple(columns.offset(covariates, j, n) for j in group.members or (0,))
        strata = tuple(self.strata(covariates, j, n) for j in range(len(self.baselines)))
        return designs | ({STRATA: strata} if strata else {})

    def observe(self, data: Data) -> Records:
        """Prepare data, which may be traced, for the likelihood."""
        users = {key: group.members for group in self.form.groups for key in (group.name, offset_key(group.name))}
        return Records.of(data, self.designs(data.encoded, data._rows), users | {STRATA: (0, 1)})

    def form_for(self, data: Data) -> Form:
        """The form, in which a spline that has no knots takes them from traced data, as a single fit's does."""
        if not any(map(knots.awaits_knots, self.form.margins)):
            return self.form
        times = jnp.where(data.event == 1, data.time, jnp.nan)
        if data.upper is not None:
            times = jnp.where(data.upper < jnp.inf, (data.time + data.upper) / 2, times)
        is_pooled = any(len(group.members) == 2 for group in self.form.groups)
        margins = [
            knots.at_quantiles(x, times if is_pooled or times.ndim == 1 else times[:, j])
            if knots.awaits_knots(x)
            else x
            for j, x in enumerate(self.form.margins)
        ]
        is_one = is_pooled and self.form.margins[0] == self.form.margins[-1]
        return self.form.with_margins(margins[:1] * 2 if is_one else margins)

    def as_pairs(self) -> "Structure":
        """The law of two members of a cluster."""
        groups = [replace(g, members=(0, 1), declared=g.declared * 2) if g.members else g for g in self.form.groups]
        form = replace(self.form, margins=self.form.margins * 2, groups=tuple(groups), joint=PairJoint())
        return replace(self, form=form, baselines=self.baselines * 2)
