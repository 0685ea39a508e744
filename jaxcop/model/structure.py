"""A model laid out for particular covariates: the name of every number that is to be estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcop.core.numerics import as_float
from jaxcop.core.parameters import Range
from jaxcop.data import Data
from jaxcop.errors import InputError, unknown
from jaxcop.model.bases import Learned
from jaxcop.model.expressions import Covariates
from jaxcop.model.form import Form
from jaxcop.model.formula import Columns
from jaxcop.model.groups import Group
from jaxcop.model.sample import Designs, Sample


@dataclass(frozen=True)
class Structure:
    """A form, and for each of its groups the columns of its formula, or None."""

    form: Form
    formulas: tuple[Columns | None, ...]

    @property
    def columns(self) -> dict[Group, Columns]:
        """The groups that have a formula, and its columns."""
        return {group: x for group, x in zip(self.form.groups, self.formulas, strict=True) if x}

    def names_of(self, group: Group) -> tuple[str, ...]:
        return tuple(f"{group.name}[{x}]" for x in self.columns[group].names) if group.width else (group.name,)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(name for group in self.form.groups for name in self.names_of(group))

    @property
    def ranges(self) -> tuple[Range, ...]:
        return tuple(group.range for group in self.form.groups for _ in range(group.size))

    @property
    def covariates(self) -> set[str]:
        """The covariates in its formulas."""
        return {name for columns in self.columns.values() for name in columns.variables()}

    @property
    def learned(self) -> Learned:
        """The centres and knots of its formulas."""
        factors = [factor for columns in self.columns.values() for column in columns.factors for factor in column]
        return dict(item for factor in factors for item in factor.expression.learned)

    def check_names(self, params: Any) -> None:
        """Refuse anything but a mapping with one entry for each of `names`."""
        names = self.names
        if not isinstance(params, Mapping):
            raise InputError(f"Give the parameters as a mapping with the keys {list(names)}.")
        for name in [name for name in params if name not in names]:
            raise unknown("parameter", name, names)
        if absent := [name for name in names if name not in params]:
            raise InputError(f"No value is given for {', '.join(absent)}.")

    def vector(self, params: Mapping[str, Any]) -> Array:
        """Parameters that are given by name, in the order of `names`. They may be traced."""
        self.check_names(params)
        return jnp.stack(jnp.broadcast_arrays(*(as_float(params[name]) for name in self.names)))

    def designs(self, covariates: Covariates, n: int) -> Designs:
        """The design matrices of `n` rows of covariates."""
        return {
            group.name: tuple(columns.matrix(covariates, j, n) for j in group.members or (0,))
            for group, columns in self.columns.items()
        }

    def observe(self, data: Data) -> Sample:
        """Prepare data, which may be traced, for the likelihood."""
        return Sample.of(data, self.designs(data.encoded, data.n), {g.name: g.members for g in self.form.groups})
