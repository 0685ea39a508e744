"""A model's parameters, by the names that users see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from jaxcop import priors as distributions
from jaxcop.copulas import Copula
from jaxcop.core.parameters import Parameter, Range
from jaxcop.errors import InputError, unknown
from jaxcop.margins import Margin
from jaxcop.model.formula import Design
from jaxcop.priors import Prior


@dataclass(frozen=True)
class Block:
    """One parameter of a family: a number, or with a formula a vector of coefficients.

    Attributes:
        name: With the member's suffix, as in `rate_1`.
        base: As the family knows it, as in `rate`.
        members: The members whose margin uses it; none for the copula's.
        declared: The family's declaration, once for each user of it.
        priors: The user's prior for each of its numbers, or None for the default.
    """

    name: str
    base: str
    members: tuple[int, ...]
    declared: tuple[Parameter, ...] = field(compare=False)
    design: Design | None = None
    priors: tuple[Prior | None, ...] = (None,)

    @property
    def parameter(self) -> Parameter:
        return self.declared[0]

    @property
    def names(self) -> tuple[str, ...]:
        if self.design is None:
            return (self.name,)
        return tuple(f"{self.name}[{column}]" for column in self.design.names)

    @property
    def range(self) -> Range:
        """The range of each of its numbers."""
        return self.parameter if self.design is None else Range()

    def support(self, index: int = 0) -> Range:
        """The range of one of its numbers, narrowed to its prior's support."""
        prior, allowed = self.priors[index], self.range
        if prior is None:
            return allowed
        lower, upper = max(allowed.lower, prior.support.lower), min(allowed.upper, prior.support.upper)
        return Range(lower, upper, "both")

    def setting(self, settings: Mapping[str, object], column: str | None = None) -> str | None:
        """The most specific key of `settings` that applies to it, or to one of its columns."""
        tails = ("",) if column is None else (f"[{column}]", "")
        keys = [name + tail for tail in tails for name in (self.name, self.base)]
        return next((key for key in keys if key in settings), None)

    def with_priors(self, priors: Mapping[str, Prior]) -> "Block":
        keys = [self.setting(priors, c) for c in (self.design.names if self.design else [None])]
        chosen = tuple(None if key is None else self._fitted(key, priors[key]) for key in keys)
        return replace(self, priors=chosen)

    def default_prior(self, index: int = 0) -> Prior:
        """The default prior of the unit-free value, or of a coefficient of whitened covariates."""
        if self.design is None or (index == 0 and self.design.has_intercept):
            return distributions.resolve(self.parameter.default_prior).over(self.parameter)
        return distributions.Normal(0, 2.5 if self.design.has_intercept else 5)

    def _fitted(self, key: str, prior: Prior) -> Prior:
        try:
            prior = prior.over(self.range)
        except InputError as error:
            raise InputError(f"The prior of {key!r}: {error}") from None
        if prior.support.lower >= self.range.upper or prior.support.upper <= self.range.lower:
            raise InputError(f"The prior {prior} of {key!r} has no mass in its range, {self.range}.")
        return prior


def declare(copula: Copula | None, margins: Sequence[Margin], shared: Sequence[str]) -> list[Block]:
    """The blocks of a model: the shared ones, each member's, then the copula's."""
    blocks = []
    for base in shared:
        common = [name for name in margins[0].parameters if name in margins[-1].parameters]
        if len(margins) == 1:
            raise InputError("shared needs two members, but copula=None has one lifetime.")
        if base not in common:
            raise unknown("shared parameter", base, common)
        first, second = (margin.parameters[base] for margin in margins)
        if (str(first), first.time_power) != (str(second), second.time_power):
            raise InputError(f"{base!r} means different things in the two margins; do not share it.")
        blocks.append(Block(base, base, (0, 1), (first, second)))
    for member, margin in enumerate(margins):
        suffix = f"_{member + 1}" if len(margins) == 2 else ""
        own = {base: p for base, p in margin.parameters.items() if base not in shared}
        blocks += [Block(base + suffix, base, (member,), (p,)) for base, p in own.items()]
    if copula is not None:
        blocks += [Block(base, base, (), (p,)) for base, p in copula.parameters.items()]

    names = [block.name for block in blocks]
    for block in blocks:
        if not isinstance(block.parameter, Parameter):
            raise InputError(f"Declare {block.base!r} as a jc.Parameter, not {block.parameter!r}.")
        if names.count(block.name) > 1:
            raise InputError(f"The copula and the margins both have a parameter {block.name!r}.")
    return blocks
