"""The model that users declare."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from jaxcop import copulas
from jaxcop import margins as margin_families
from jaxcop import priors as distributions
from jaxcop.copulas import Copula
from jaxcop.data import Data
from jaxcop.errors import InputError, check_choice
from jaxcop.margins import CURES, Margin
from jaxcop.model import formula, groups, prior, quantities
from jaxcop.model.bases import Learned
from jaxcop.model.expressions import Covariates
from jaxcop.model.form import Form, Values
from jaxcop.model.likelihood import pointwise
from jaxcop.model.prior_density import add_prior, densities
from jaxcop.model.structure import Structure
from jaxcop.model.targets import Posterior
from jaxcop.priors import Prior


class Model:
    """A survival copula over two margins: `P(T1 > t1, T2 > t2) = C(S1(t1), S2(t2))`.

    Args:
        copula: A name such as `"amh"`, a `Copula`, or None for a single lifetime.
        margins: A name such as `"weibull"` or a `Margin`, or a pair of them.
        cure: `"promotion"` adds the parameter `causes`, and `"mixture"` adds `cured`.
        priors: By parameter, with the member's suffix or without it for both. Parameters that
            are left out get weak priors that are free of the units of time and covariates.
        formulas: By parameter likewise: covariates on its link scale, such as `"age + sex"`.
        shared: Parameters that both members have in common.

    Example:
        >>> Model("amh", "weibull", priors={"shape": "gamma(0.01, 0.01)"}).parameter_names()
        ('shape_1', 'rate_1', 'shape_2', 'rate_2', 'dependence')
    """

    def __init__(
        self,
        copula: Copula | str | None,
        margins: Margin | str | Sequence[Margin | str],
        *,
        cure: str | None = None,
        priors: Mapping[str, Prior | str] | None = None,
        formulas: Mapping[str, str] | None = None,
        shared: Sequence[str] = (),
    ) -> None:
        self.copula = None if copula is None else copulas.resolve(copula)
        count = 1 if copula is None else 2
        given = list(margins) if isinstance(margins, list | tuple) else [margins] * count
        if len(given) != count:
            wanted = "one margin" if copula is None else "one margin or a pair of them"
            raise InputError(f"With copula={copula!r}, give {wanted}, not {len(given)}.")
        self.margins = tuple(margin_families.resolve(margin) for margin in given)  # type: ignore[arg-type]
        if cure is not None:
            check_choice("cure", cure, CURES)
        self.cure = cure
        self.priors = {k: distributions.resolve(p) for k, p in _mapping("priors", priors).items()}
        self.formulas = _mapping("formulas", formulas)
        self.shared = (shared,) if isinstance(shared, str) else tuple(dict.fromkeys(shared))
        self._learned: Learned = {}
        self._check_settings()

    def parameter_names(self, data: Data | None = None) -> tuple[str, ...]:
        """The free parameters. With formulas they depend on the data's covariates."""
        return self.structure({} if data is None else data.encoded).names

    def log_likelihood(self, params: Mapping[str, Any], data: Data) -> Array:
        """The log-likelihood of each pair. `jit`, `vmap` and `grad` work on it."""
        structure = self.structure_for(data)
        form, values = structure.form, _values(structure, params)
        return pointwise(form, values, form.rows(values, structure.observe(data)))

    def log_posterior(self, params: Mapping[str, Any], data: Data) -> Array:
        """The log-likelihood plus the log prior density of `params`; -inf outside their range."""
        structure = self.structure_for(data)
        posterior = Posterior.of(structure, prior.as_arguments(structure, self.priors), data)
        parts = densities(posterior.coordinates, posterior.priors)
        constant = sum(distributions.as_argument(x).log_constant() for x in prior.each(structure, self.priors))
        constant += sum(part.log_scale() for part in parts)
        return add_prior(self.log_likelihood(params, data).sum() + constant, parts, _values(structure, params))

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed, as in `model.replace(copula="frank")`."""
        return Model(**(self._arguments() | changes))._knowing(self._learned)

    def adapted_to(self, data: Data) -> "Model":
        """A copy with what it takes from the data filled in: a spline's knots, and a formula's centres and knots."""
        self._check_members(data)
        times = [data.event_times(member) for member in range(len(self.margins))]
        if self.shared:
            times = [np.concatenate(times)] * 2
        adapted = self.replace(margins=[m.adapted_to(t) for m, t in zip(self.margins, times, strict=True)])
        return adapted._knowing(adapted.structure(data.encoded).learned)

    def structure(self, covariates: Covariates) -> Structure:
        """This model laid out for the given covariates."""
        declared = self._groups()
        keys = [group.setting(self.formulas) for group in declared]
        formulas = tuple(
            None if key is None else formula.lay_out(self.formulas[key], covariates, self._learned) for key in keys
        )
        laid_out = tuple(replace(g, width=len(x.names)) if x else g for g, x in zip(declared, formulas, strict=True))
        structure = Structure(Form(self.copula, self._cured_margins(), laid_out), formulas)
        prior.given(structure, self.priors)
        for group, columns in structure.columns.items():
            for name in () if group.members else sorted(columns.variables()):
                if covariates[name].values.ndim == 2:
                    raise InputError(
                        f"The formula of {group.name!r} uses {name!r}, which differs between "
                        "members. The copula's covariates must belong to the pair."
                    )
        return structure

    def structure_for(self, data: Data) -> Structure:
        self._check_members(data)
        return self.structure(data.encoded)

    @property
    def label(self) -> str:
        """A short name for tables, such as `fgm/weibull+promotion`."""
        margins = ",".join(dict.fromkeys(m.name.partition("(")[0] for m in self.margins))
        copula = "" if self.copula is None else f"{self.copula.name}/"
        return copula + margins + (f"+{self.cure}" if self.cure else "")

    def to_dict(self) -> dict[str, Any]:
        """The arguments as plain text and lists, with each family by name."""
        return self._arguments() | {
            "copula": None if self.copula is None else self.copula.name,
            "margins": [margin.name for margin in self.margins],
            "priors": {key: str(x) for key, x in self.priors.items()},
            "shared": list(self.shared),
        }

    def __repr__(self) -> str:
        settings = self.to_dict()
        copula, margins = settings.pop("copula"), settings.pop("margins")
        rest = "".join(f", {name}={value!r}" for name, value in settings.items() if value)
        return f"Model({copula!r}, {margins[0] if len(set(margins)) == 1 else margins!r}{rest})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (self._arguments(), self._learned) == (other._arguments(), other._learned)

    def __hash__(self) -> int:
        return hash((self.copula, self.margins, self.cure, self.shared))

    def _knowing(self, learned: Learned) -> "Model":
        model = copy.copy(self)
        model._learned = learned
        return model

    def _arguments(self) -> dict[str, Any]:
        names = ("copula", "margins", "cure", "priors", "formulas", "shared")
        return {name: getattr(self, name) for name in names}

    def _cured_margins(self) -> tuple[Margin, ...]:
        return tuple(map(CURES[self.cure], self.margins)) if self.cure else self.margins

    def _groups(self) -> list[groups.Group]:
        return groups.declare(self.copula, self._cured_margins(), self.shared)

    def _check_members(self, data: Data) -> None:
        if not isinstance(data, Data):
            raise InputError(f"data must be a jc.Data (see jc.read), not a {type(data).__name__}.")
        if data.is_paired and self.copula is None:
            raise InputError("The data hold pairs, but copula=None models a single lifetime.")
        if not data.is_paired and self.copula is not None:
            raise InputError("The data hold a single lifetime, so the model needs copula=None.")

    def _check_settings(self) -> None:
        declared = self._groups()
        allowed = dict.fromkeys(name for group in declared for name in (group.base, group.name))
        for key, text in self.formulas.items():
            check_choice("parameter in formulas:", key, allowed)
            if not isinstance(text, str):
                raise InputError(f"The formula of {key!r} must be text, not {text!r}.")
            formula.parse(text)
        with_formula = [group for group in declared if group.setting(self.formulas)]
        for key in self.priors:
            name, bracket, _ = str(key).partition("[")
            check_choice("parameter in priors:", name, allowed)
            if bracket and not any(name in (g.name, g.base) for g in with_formula):
                raise InputError(f"There is a prior for {key!r}, but no formula for {name!r}.")
        for group in declared:
            own = group.setting(self.priors)
            if group not in with_formula:
                prior.chosen(group, None, self.priors)
            elif own is not None and not self.priors[own].support.is_real_line:
                raise InputError(
                    f"{group.name!r} has a formula, so its prior applies to coefficients on the "
                    f"link scale and must cover the real line, which {self.priors[own]} does not. "
                    "Use normal(mean, sd)."
                )


def _values(structure: Structure, params: Any) -> Values:
    """Derived quantities are passed over, so that a summary's column can be given as it is."""
    if hasattr(params, "keys"):
        others = set(params.keys()) - set(structure.names)
        derived = others & set(quantities.of(structure, extras=True).names) if others else others
        params = {name: x for name, x in params.items() if name not in derived}
    return structure.form.split(structure.vector(params))


def _mapping(name: str, value: Any) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{name} must be a mapping from parameter names, not {value!r}.")
    return dict(value or {})
