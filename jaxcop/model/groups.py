"""A model's parameters, by the names that users see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jaxcop.copulas import Copula
from jaxcop.core.parameters import Parameter, Range
from jaxcop.errors import InputError, unknown
from jaxcop.margins import Margin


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
    groups = []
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
