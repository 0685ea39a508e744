"""A model's parameters, by the names that users see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.copulas import Copula, Independence
from jaxcop.core.drivers import Tensor
from jaxcop.core.numerics import as_float
from jaxcop.core.parameters import Parameter, Params, Range, log_key
from jaxcop.errors import InputError, unknown
from jaxcop.lifetimes.likelihood.joint import Joint
from jaxcop.lifetimes.likelihood.records import DesignMatrices, Predictors, Records, Rows, offset_key
from jaxcop.margins import Margin, knots
from jaxcop.margins.cure import CureMargin


@dataclass(frozen=True)
class Group:
    """The numbers behind one parameter of a family: the parameter itself, or the coefficients of its formula.

    Attributes:
        name: With the member's suffix, as in `rate_1`.
        base: As the family knows it, as in `rate`.
        members: The members whose margin uses it; none for the copula's.
        declared: The family's declaration, once for each user of it.
        width: The number of coefficients, or None without a formula.
    """

    name: str
    base: str
    members: tuple[int, ...]
    declared: tuple[Parameter, ...] = field(compare=False)
    width: int | None = None

    @property
    def parameter(self) -> Parameter:
        return self.declared[0]

    @property
    def size(self) -> int:
        return self.width or 1

    @property
    def range(self) -> Range:
        """The range of each of its numbers."""
        return Range() if self.width else self.parameter

    @property
    def is_logged(self) -> bool:
        """Whether it is held as its log. A multiplier of the hazard is, since its size has no bound."""
        return not self.width and self.parameter.can_overflow

    def setting(self, settings: Mapping[str, object], column: str | None = None) -> str | None:
        """The most specific key of `settings` that applies to it, or to one of its columns."""
        tails = ("",) if column is None else (f"[{column}]", "")
        keys = [name + tail for tail in tails for name in (self.name, self.base)]
        return next((key for key in keys if key in settings), None)


def declare(copula: Copula | None, margins: Sequence[Margin], shared: Sequence[str]) -> list[Group]:
    """The groups of a model: the shared ones, each member's, then the copula's."""
    groups, shared = [], _spelled_out(shared, margins)
    for base in shared:
        common = [name for name in margins[0].parameters if name in margins[-1].parameters]
        if len(margins) == 1:
            raise InputError("shared needs two members, but copula=None has one lifetime.")
        if base not in common:
            raise unknown("shared parameter", base, common)
        first, second = (margin.parameters[base] for margin in margins)
        if (str(first), first.time_power) != (str(second), second.time_power):
            raise InputError(f"{base!r} means different things in the two margins; do not share it.")
        groups.append(Group(base, base, (0, 1), (first, second)))
    for member, margin in enumerate(margins):
        suffix = f"_{member + 1}" if len(margins) == 2 else ""
        own = {base: p for base, p in margin.parameters.items() if base not in shared}
        groups += [Group(base + suffix, base, (member,), (p,)) for base, p in own.items()]
    if copula is not None:
        groups += [Group(base, base, (), (p,)) for base, p in copula.parameters.items()]

    names = [group.name for group in groups]
    for group in groups:
        if not isinstance(group.parameter, Parameter):
            raise InputError(f"Declare {group.base!r} as a jc.Parameter, not {group.parameter!r}.")
        if group.parameter.size is not None:
            raise InputError(f"A family's parameter is one number, but {group.base!r} has a size.")
        if names.count(group.name) > 1:
            raise InputError(f"The copula and the margins both have a parameter {group.name!r}.")
    return groups


def _spelled_out(shared: Sequence[str], margins: Sequence[Margin]) -> Sequence[str]:
    """With `"all"` replaced by every parameter, unless a margin has one of that name."""
    if "all" not in shared or "all" in margins[0].parameters:
        return shared
    first, second = (margin.base if isinstance(margin, CureMargin) else margin for margin in (margins[0], margins[-1]))
    if first.name != second.name:
        raise InputError(
            f"shared='all' needs one margin for both members, not {first.name} and {second.name}. "
            "Give one margin, or name the parameters to share."
        )
    return list(dict.fromkeys([*margins[0].parameters, *(name for name in shared if name != "all")]))


_LEAST_WIDTH = 8


class Log(NamedTuple):
    """A positive value, held as its log."""

    log: Array


#: By group name: a scalar, a `Log` of one, or a vector of coefficients. The types are as a program sees them.
Values = dict[str, Array | Log]


def plain(value: Array | Log) -> Array:
    """A value that is known not to be held as its log: a formula's coefficients, or any value in a sweep."""
    assert not isinstance(value, Log)
    return value


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Form:
    """A model without its priors or its covariates' names.

    As a program's argument it is a tree whose leaves are its margins' knots, so equal `standard` forms share programs.
    """

    copula: Copula | None
    margins: tuple[Margin, ...]
    groups: tuple[Group, ...]
    joint: Joint

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return sum(group.size for group in self.groups)

    @property
    def is_coupled(self) -> bool:
        """Whether the members depend on each other."""
        return self.copula is not None and type(self.copula) is not Independence

    @property
    def jump_times(self) -> np.ndarray:
        """The times at which its margins fall in steps, as fitted Cox margins alone do."""
        return np.zeros(0)

    @property
    def is_logged(self) -> np.ndarray:
        """Which entries of a point are logs."""
        return np.repeat([group.is_logged for group in self.groups], [group.size for group in self.groups])

    @property
    def standard(self) -> "Form":
        """With knots that say only how many there are, and whether the members have the same."""
        firsts = [1 + (margin != self.margins[0]) for margin in self.margins]
        return self.with_margins(list(map(knots.standard, self.margins, firsts)))

    def with_margins(self, margins: Sequence[Margin]) -> "Form":
        """With margins of the same parameters, whose declarations may read their knots."""
        if all(new is old for new, old in zip(margins, self.margins, strict=True)):
            return self
        declared = [margin.parameters for margin in margins]
        groups = [
            replace(g, declared=tuple(declared[j][g.base] for j in g.members)) if g.members else g for g in self.groups
        ]
        return replace(self, margins=tuple(margins), groups=tuple(groups))

    def tree_flatten(self) -> tuple[list[Tensor | None], "Form"]:
        distinct = self.margins[:1] if self.margins[-1] == self.margins[0] else self.margins
        return [knots.log_knots(margin) for margin in distinct], self.standard

    @classmethod
    def tree_unflatten(cls, standard: "Form", leaves: Sequence[Tensor | None]) -> "Form":
        margins = list(map(knots.with_log_knots, standard.margins, leaves))
        return standard.with_margins(margins * (len(standard.margins) // len(margins)))

    def groups_of(self, member: int | None) -> list[Group]:
        """The groups of a member's margin, or with None those of the copula."""
        return [g for g in self.groups if (member in g.members if g.members else member is None)]

    def margins_only(self) -> "Form":
        """The same margins, taken as independent."""
        return replace(self, copula=Independence(), groups=tuple(group for group in self.groups if group.members))

    def widened(self) -> "Form":
        """With each formula's columns padded to 8, 16, 32, ..., so that like formulas share programs."""
        widths = [group.width and max(_LEAST_WIDTH, 1 << (group.width - 1).bit_length()) for group in self.groups]
        return replace(self, groups=tuple(replace(g, width=w) for g, w in zip(self.groups, widths, strict=True)))

    def places_in(self, wider: "Form") -> np.ndarray:
        """Where this form's parameters lie among those of a widened one."""
        return places([group.size for group in self.groups], [group.size for group in wider.groups])

    def split(self, vector: Tensor) -> dict[str, Array]:
        """By group: its entry of a vector, or its coefficients."""
        firsts = np.cumsum([0, *(group.size for group in self.groups)]).tolist()
        return {
            g.name: cast(Array, vector[k : k + g.size] if g.width else vector[k])
            for g, k in zip(self.groups, firsts[:-1], strict=True)
        }

    def unpack(self, point: Tensor) -> Values:
        """The values of a point, in which the logged parameters are logs."""
        parts = self.split(point)
        return {g.name: Log(parts[g.name]) if g.is_logged else parts[g.name] for g in self.groups}

    def pack(self, values: Values) -> Array:
        """The point of some values."""

        def entries(group: Group, value: Array | Log) -> Array:
            if group.is_logged:
                value = value.log if isinstance(value, Log) else jnp.log(value)
            return jnp.atleast_1d(as_float(plain(value)))

        return jnp.concatenate([entries(group, values[group.name]) for group in self.groups])

    def predictors(self, values: Values, designs: DesignMatrices) -> Predictors:
        """The linear predictors: one matrix product for each design, however many covariates it has."""

        def predictor(name: str, k: int) -> Array:
            product = jnp.dot(designs[name][k], plain(values[name]), precision="highest")
            return product + designs[offset_key(name)][k][..., 0] if offset_key(name) in designs else product

        names = [group.name for group in self.groups if group.name in designs]
        return {name: tuple(predictor(name, k) for k in range(len(designs[name]))) for name in names}

    def rows(self, values: Values, records: Records) -> Rows:
        return records.rows(self.predictors(values, records.designs))

    def pointwise(self, values: Values, rows: Rows) -> Array:
        """The log-likelihood of each lifetime, pair or cluster, as if it had a weight of 1."""
        return self.joint.pointwise(self, values, rows)

    def log_cumulative_hazard(self, member: int, log_t: ArrayLike, values: Values, predictors: Predictors) -> Array:
        return self.margins[member].log_cumulative_hazard(jnp.asarray(log_t), self.params(member, values, predictors))

    def params(self, member: int | None, values: Values, predictors: Predictors) -> Params:
        """What a margin, or with None the copula, takes: a value a row if there is a formula."""
        params: dict[str, Array] = {}
        for group in self.groups_of(member):
            if group.width:
                params |= from_link(group, predictors[group.name][0 if member is None else group.members.index(member)])
            else:
                params |= as_params(group, values[group.name])
        return params


def as_params(group: Group, value: Array | Log) -> dict[str, Array]:
    """A parameter as its family takes it: by name, and with its log beside it if that is what is held."""
    if isinstance(value, Log):
        return {group.base: jnp.exp(value.log), log_key(group.base): value.log}
    return {group.base: value}


def from_link(group: Group, predictor: Array) -> dict[str, Array]:
    """`as_params`, from a value on the link scale."""
    is_log = bool(group.members) and group.parameter.is_positive_line
    return as_params(group, Log(predictor) if is_log else cast(Array, group.parameter.unlink(predictor)))


def places(sizes: list[int], padded_sizes: list[int]) -> np.ndarray:
    """Where the entries of some vectors lie, once each is padded at its end and all are joined."""
    firsts = np.cumsum([0, *padded_sizes[:-1]])
    return np.concatenate([first + np.arange(size) for first, size in zip(firsts, sizes, strict=True)])
