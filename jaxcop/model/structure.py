"""A model laid out for particular covariates: every number that is to be estimated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.copulas import Copula, Independence
from jaxcop.core.numerics import as_float
from jaxcop.core.parameters import Params, Range
from jaxcop.data import Data
from jaxcop.errors import InputError, unknown
from jaxcop.margins import Margin
from jaxcop.model.blocks import Block
from jaxcop.model.formula import Covariates

#: By block name: a scalar, or a tuple of scalar coefficients. Under `vmap` each scalar is then
#: its own array of lanes, which XLA vectorises best.
Values = dict[str, Any]
#: By block name: for each member that uses the block, the columns of its design matrix.
Designs = Mapping[str, tuple[tuple[Array, ...], ...]]


@dataclass(frozen=True)
class Structure:
    """The static part of a posterior. Programs are compiled for one structure."""

    copula: Copula | None
    margins: tuple[Margin, ...]
    blocks: tuple[Block, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(name for block in self.blocks for name in block.names)

    @property
    def ranges(self) -> tuple[Range, ...]:
        return tuple(block.range for block in self.blocks for _ in block.names)

    @property
    def is_coupled(self) -> bool:
        """Whether the members depend on each other."""
        return self.copula is not None and not isinstance(self.copula, Independence)

    @property
    def covariates(self) -> set[str]:
        """The covariates in its formulas."""
        return {name for b in self.blocks if b.design for name in b.design.variables()}

    def blocks_of(self, member: int | None) -> list[Block]:
        """The blocks of a member's margin, or with None those of the copula."""
        return [b for b in self.blocks if (member in b.members if b.members else member is None)]

    def margins_only(self) -> "Structure":
        """The same margins, taken as independent."""
        blocks = tuple(block for block in self.blocks if block.members)
        return replace(self, copula=Independence(), blocks=blocks)

    def pack(self, values: Values) -> Array:
        """The free parameters as a vector, in the order of `names`."""
        parts = [values[b.name] if b.design else [values[b.name]] for b in self.blocks]
        return jnp.stack([as_float(x) for part in parts for x in part])

    def unpack(self, vector: Any) -> Values:
        return self.from_names({name: vector[i] for i, name in enumerate(self.names)})

    def check_names(self, params: Any) -> None:
        """Refuse anything but a mapping with one entry for each of `names`."""
        if not isinstance(params, Mapping):
            raise InputError(f"Give the parameters as a mapping with the keys {list(self.names)}.")
        for name in [name for name in params if name not in self.names]:
            raise unknown("parameter", name, self.names)
        if absent := [name for name in self.names if name not in params]:
            raise InputError(f"No value is given for {', '.join(absent)}.")

    def from_names(self, params: Mapping[str, Any]) -> Values:
        self.check_names(params)
        return {
            b.name: tuple(as_float(params[x]) for x in b.names) if b.design else as_float(params[b.name])
            for b in self.blocks
        }

    def designs(self, covariates: Covariates, n: int) -> Designs:
        return {
            b.name: tuple(b.design.evaluate(covariates, j, n) for j in b.members or (0,))
            for b in self.blocks
            if b.design
        }

    def designs_of(self, data: Data) -> Designs:
        return self.designs(data.encoded, data.n)

    def params(self, member: int | None, values: Values, designs: Designs) -> Params:
        """What a margin, or with None the copula, takes: a value a row if there is a formula."""
        params = {}
        for block in self.blocks_of(member):
            value = values[block.name]
            if block.design:
                columns = designs[block.name][0 if member is None else block.members.index(member)]
                terms = [x * beta for x, beta in zip(columns, value, strict=True)]
                value = block.parameter.unlink(sum(terms[1:], terms[0]))
            params[block.base] = value
        return params
