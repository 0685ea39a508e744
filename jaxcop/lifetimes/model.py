"""The model that users declare."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop import copulas
from jaxcop import margins as margin_families
from jaxcop import priors as distributions
from jaxcop.copulas import Copula
from jaxcop.copulas.base import ClusterCopula
from jaxcop.core.population import Population
from jaxcop.core.problem import Description, Specification
from jaxcop.core.snapshots import Snapshot
from jaxcop.data import Data
from jaxcop.data.grouping import SUPPORTED
from jaxcop.errors import InputError, check_choice, check_number
from jaxcop.lifetimes import concordance, settings
from jaxcop.lifetimes.checks import identification
from jaxcop.lifetimes.form import Form, Group, Values, declare
from jaxcop.lifetimes.formulas import formula
from jaxcop.lifetimes.formulas.bases import Learned
from jaxcop.lifetimes.formulas.expressions import Covariates
from jaxcop.lifetimes.likelihood import prior
from jaxcop.lifetimes.likelihood.joint import ClusterJoint, Joint, PairJoint, SingleJoint
from jaxcop.lifetimes.likelihood.prior import add_prior, densities
from jaxcop.lifetimes.problem import LifetimeProblem
from jaxcop.lifetimes.structure import Structure
from jaxcop.margins import CURES, Margin
from jaxcop.priors import Prior

Setting = TypeVar("Setting")


class ModelDescription(Description, total=False):
    """What a saved model adds if it has formulas: their coding of factors, and their centres and knots."""

    coding: str
    learned: dict[str, dict[str, object]]


class Model(Specification):
    """A survival copula over two margins: `P(T1 > t1, T2 > t2) = C(S1(t1), S2(t2))`.

    Args:
        copula: A name such as `"amh"`, a `Copula`, or None for a single lifetime.
        margins: A name such as `"weibull"`, `"lognormal"`, `"spline"` or `"cox"`, or a `Margin`, or a pair of those.
        cure: `"promotion"` adds the parameter `causes`, and `"mixture"` adds `cured`.
        priors: By parameter, with the member's suffix or without it for both. Parameters that
            are left out get weak priors that are free of the units of time and covariates.
        formulas: By parameter, named as in `priors`: covariates on its link scale, such as `"age + sex"`.
            `strata(centre)` in any formula of a margin gives each centre its own value of all that margin's parameters.
        shared: Parameters that both members have in common, or `"all"` for every parameter of the margins.
        fixed: Parameters that are held at a value, named as in `priors`, such as `{"rate[trt]": 0}`.
            `kendall_tau` may stand for the copula's `dependence`.
        clustered: For clusters of any size. Their members have one margin, so parameters have no suffix.

    Example:
        >>> Model("amh", "weibull", priors={"shape": "gamma(0.01, 0.01)"}).parameter_names()
        ('shape_1', 'rate_1', 'shape_2', 'rate_2', 'dependence')
    """

    _usual_censoring = 0.2

    def __init__(
        self,
        copula: Copula | str | None,
        margins: Margin | str | Sequence[Margin | str],
        *,
        cure: str | None = None,
        priors: Mapping[str, Prior | str] | None = None,
        formulas: Mapping[str, str] | None = None,
        shared: Sequence[str] = (),
        fixed: Mapping[str, float] | None = None,
        clustered: bool = False,
    ) -> None:
        self.copula = None if copula is None else copulas.resolve(copula)
        self.clustered = bool(clustered)
        if self.clustered and not (self.copula and self.copula.serves_clusters):
            raise InputError(f"clustered=True cannot have the copula {self.copula and self.copula.name}. {SUPPORTED}")
        if self.clustered and shared:
            raise InputError("A cluster's members share every parameter already, so leave out shared.")
        count = 1 if copula is None or self.clustered else 2
        given = list(margins) if isinstance(margins, list | tuple) else [margins] * count
        if len(given) != count:
            wanted = "one margin" if count == 1 else "one margin or a pair of them"
            raise InputError(f"With copula={copula!r}, give {wanted}, not {len(given)}.")
        self.margins = tuple(margin_families.resolve(margin) for margin in given)  # type: ignore[arg-type]
        if cure is not None:
            check_choice("cure", cure, CURES)
        self.cure = cure
        if self._is_cox and (cure is not None or self.margins[0] != self.margins[-1]):
            raise InputError(
                "A Cox margin takes no cure, and no other margin beside it. Use 'piecewise(pieces=20)' in its place."
            )
        self.priors = {k: distributions.resolve(p) for k, p in _mapping("priors", priors).items()}
        self.formulas = _mapping("formulas", formulas)
        if not isinstance(shared, Iterable):
            raise InputError(f"shared must list the parameters, as in ['shape', 'rate'], not {shared!r}.")
        self.shared = (shared,) if isinstance(shared, str) else tuple(dict.fromkeys(shared))
        self._learned: Learned = {}
        self.fixed = {str(k): check_number(f"The fixed {k}", x) + 0.0 for k, x in _mapping("fixed", fixed).items()}
        of_copula = [replace(g, width=1) if g.setting(self.formulas) else g for g in self._groups() if not g.members]
        #: `fixed`, with the copula's own parameter in place of `kendall_tau`.
        self._held = concordance.with_dependence(self._family(), of_copula, {}, self.fixed, "fixed")
        settings.check(self._groups(), self.formulas, self.priors, self._held)

    def parameter_names(self, data: Data | None = None) -> tuple[str, ...]:
        """The free parameters. With formulas they depend on the data's covariates."""
        return (self.structure({}) if data is None else self._structure_of(data)).names

    def log_likelihood(self, params: Mapping[str, ArrayLike], data: Data) -> Array:
        """The log-likelihood of each pair or cluster, times its weight. `jit`, `vmap` and `grad` work on it."""
        if self._is_cox:
            raise InputError("A Cox margin has only a partial likelihood, whose maximum is the loglik of jc.mle.")
        problem = self._laid_out(data)
        form, values = problem.structure.form, _values(problem, params)
        terms = form.pointwise(values, form.rows(values, problem.structure.observe(data)))
        return terms if data.weights is None else terms * data.weights

    def log_posterior(self, params: Mapping[str, ArrayLike], data: Data) -> Array:
        """The log-likelihood plus the log prior density of `params`; -inf outside their range."""
        problem = self._laid_out(data)
        posterior = problem.posterior(problem.prior_arguments())
        parts = densities(posterior.coordinates, posterior.priors)
        constant = problem.log_prior_constant() + sum(part.log_scale() for part in parts)
        return add_prior(self.log_likelihood(params, data).sum() + constant, parts, _values(problem, params))

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed, as in `model.replace(copula="frank")`."""
        margins: Any = self.margins[0] if self.margins[0] == self.margins[-1] else self.margins
        return Model(**(self._arguments() | {"margins": margins} | changes))._knowing(self._learned)

    def adapted_to(self, data: Data) -> "Model":
        """A copy with what it takes from the data filled in: a spline's knots, and a formula's centres and knots."""
        self._check_members(data)
        members = range(len(self.margins))
        events = [(data.event_times(j), data._event_weights(j)) for j in members]
        if self.shared:
            events = [jax.tree.map(lambda *x: np.concatenate(x), *events)] * 2
        adapted = self.replace(margins=[self.margins[j]._adapted_to_weighted(*events[j]) for j in members])
        return adapted._knowing(adapted.structure_for(data).learned)

    def structure(self, covariates: Covariates, weights: np.ndarray | None = None) -> Structure:
        """This model laid out for the given covariates."""
        declared = self._groups()
        whole = {
            group: formula.lay_out(text, covariates, self._learned, weights, strata, group.members)
            for group, (text, strata) in settings.regressions(declared, self.formulas, self._held).items()
        }
        settings.check_coefficients("priors", self.priors, whole)
        settings.check_coefficients("fixed", self._held, whole)
        held, baselines = self._held, tuple[formula.Columns, ...]()
        if self._is_cox:
            whole, held, baselines = settings.beside_baselines(declared, whole, self._held)
        formulas = tuple(settings.free_columns(g, whole[g], held) if g in whole else None for g in declared)
        laid_out = tuple(replace(g, width=len(x.names)) if x else g for g, x in zip(declared, formulas, strict=True))
        fixed = tuple((g.name, held[key]) for g in laid_out if not g.width and (key := g.setting(held)))
        form = Form(self._family(), self._cured_margins(), laid_out, self._joint())
        structure = Structure(form, formulas, fixed, baselines=baselines)
        prior.given(structure, self.priors)
        for group, columns in structure.columns.items():
            if group.members:
                continue
            for name in sorted(columns.variables()):
                if covariates[name].values.ndim == 2:
                    raise InputError(
                        f"The formula of {group.name!r} uses {name!r}, which differs between members. "
                        f"The copula's covariates must belong to the {'cluster' if self.clustered else 'pair'}."
                    )
        is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(covariates))
        return structure if is_traced else structure.with_member_contrasts(covariates)

    def structure_for(self, data: Data) -> Structure:
        self._check_members(data)
        structure = self._structure_of(data)
        if data._grouping is not None and isinstance(data.time, np.ndarray):
            _check_groups(structure, data)
        return structure

    def _structure_of(self, data: Data) -> Structure:
        return self.structure(
            *data._for_formulas(x for text in self.formulas.values() for x in formula.variables(text))
        )

    def _laid_out(self, data: Data) -> LifetimeProblem:
        problem = self._problem_kind(self, data)
        problem.structure = self.structure_for(data)
        return problem

    def _problem(self, data: Data) -> LifetimeProblem:
        self._check_members(data)
        of_copula = [text for key, text in self.formulas.items() if self.copula and key in self.copula.parameters]
        identification.check_pair_covariates(of_copula, data)
        return self.adapted_to(data)._snapshot()._laid_out(data)

    @property
    def _is_cox(self) -> bool:
        return any(isinstance(margin, margin_families.Cox) for margin in self.margins)

    @property
    def _problem_kind(self) -> type[LifetimeProblem]:
        if not self._is_cox:
            return LifetimeProblem
        from jaxcop.lifetimes.cox.problem import CoxProblem

        return CoxProblem

    def _joint(self) -> Joint:
        if self.clustered:
            return ClusterJoint()
        return SingleJoint() if self.copula is None else PairJoint()

    def _population(self, n: int, **simulation: Any) -> Population:
        from jaxcop.lifetimes.simulation.clusters import ClusteredLifetimes
        from jaxcop.lifetimes.simulation.pairs import Pairs

        if self._is_cox:
            raise InputError(
                "A Cox margin has no baseline to simulate from. Simulate from a parametric model, and give the Cox "
                "model to a study as fit=[...]."
            )
        if not self.clustered:
            if "cluster_size" in simulation:
                raise InputError("cluster_size needs a model with clustered=True (--clustered).")
            return Pairs(self, n, **simulation)
        if others := sorted(simulation.keys() - {"covariates", "cluster_size", "entry"}):
            raise InputError(f"Clusters cannot be simulated with {others[0]}. {SUPPORTED}")
        return ClusteredLifetimes(self, n, *map(simulation.get, ("cluster_size", "covariates", "entry")))

    def _description(self) -> ModelDescription:
        description: ModelDescription = {**super()._description()}
        if any(map(formula.is_recoded, self.formulas.values())):
            # The first releases gave such a formula other columns. Their files are known by the lack of this entry.
            description["coding"] = "R"
        if self._learned:
            description["learned"] = {k: asdict(x) for k, x in self._learned.items()}
        return description

    def _snapshot(self) -> "Model":
        """A copy in which the user's families and priors are held as they behave now."""
        return self._with_parts(lambda part: part.snapshot())

    def _as_given(self) -> "Model":
        return self._with_parts(lambda part: part.as_given)

    def _with_parts(self, changed: Callable[[Any], Any]) -> "Model":
        model, margins = copy.copy(self), {id(x): x for x in self.margins}
        margins = {key: changed(x) for key, x in margins.items()}
        model.copula, model.margins = self.copula and changed(self.copula), tuple(margins[id(x)] for x in self.margins)
        model.priors = {name: changed(x) for name, x in self.priors.items()}
        return model

    @property
    def _own_parts(self) -> list[object]:
        copula = self.copula
        while type(copula) is copulas.Rotated:
            copula = copula.base
        return [x.as_given for x in (copula, *self.margins, *self.priors.values()) if x and x.is_own]

    @property
    def _own_code(self) -> dict[str, Snapshot]:
        parts: dict[str, Any] = {"copula": self.copula} | {f"margin {j + 1}": x for j, x in enumerate(self.margins)}
        parts |= {f"prior of {name}": x for name, x in self.priors.items()}
        return {f"{x.what} ({role})": x for role, part in parts.items() if part for x in part.own_code}

    @property
    def label(self) -> str:
        """A short name for tables, such as `fgm/weibull+promotion`."""
        margins = ",".join(dict.fromkeys(m.name.partition("(")[0] for m in self.margins))
        copula = "" if self.copula is None else f"{self.copula.name}/"
        return copula + margins + (f"+{self.cure}" if self.cure else "")

    def to_dict(self) -> dict[str, Any]:
        """The arguments as plain text and lists, with each family by name."""
        # A setting that is not used is left out, so that a study's checkpoints are known by the same text as ever.
        given = {name: x for name, x in self._arguments().items() if x or name not in ("fixed", "clustered")}
        return given | {
            "copula": None if self.copula is None else self.copula.name,
            "margins": [margin.name for margin in self.margins],
            "priors": {key: str(x) for key, x in self.priors.items()},
            "shared": list(self.shared),
        }

    def __repr__(self) -> str:
        given = self.to_dict()
        copula, margins = given.pop("copula"), given.pop("margins")
        rest = "".join(f", {name}={value!r}" for name, value in given.items() if value)
        return f"Model({copula!r}, {margins[0] if len(set(margins)) == 1 else margins!r}{rest})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (self._arguments(), self._learned) == (other._arguments(), other._learned)

    def __hash__(self) -> int:
        return hash((self.label, self.shared))

    def _knowing(self, learned: Learned) -> "Model":
        model = copy.copy(self)
        model._learned = learned
        return model

    def _arguments(self) -> dict[str, Any]:
        names = ("copula", "margins", "cure", "priors", "formulas", "shared", "fixed", "clustered")
        return {name: getattr(self, name) for name in names}

    def _cured_margins(self) -> tuple[Margin, ...]:
        return tuple(map(CURES[self.cure], self.margins)) if self.cure else self.margins

    def _family(self) -> Copula | None:
        return self.copula.in_clusters() if self.clustered and isinstance(self.copula, ClusterCopula) else self.copula

    def _groups(self) -> list[Group]:
        return declare(self._family(), self._cured_margins(), self.shared)

    def _check_members(self, data: Data) -> None:
        if not isinstance(data, Data):
            raise InputError(f"data must be a jc.Data (see jc.read), not a {type(data).__name__}.")
        if data._clusters is not None and not self.clustered:
            raise InputError(
                "The data hold clusters, so the model needs clustered=True and a copula, such as 'clayton'. For "
                "cluster-robust errors alone, take 'independence' and jc.mle(..., robust=True)."
            )
        if data._clusters is None and self.clustered:
            raise InputError("The model is clustered, so the data need a row a lifetime, and cluster= (--cluster).")
        if data.is_paired and self.copula is None:
            raise InputError("The data hold pairs, but copula=None models a single lifetime.")
        if not (data.is_paired or self.clustered) and self.copula is not None:
            raise InputError("The data hold a single lifetime, so the model needs copula=None.")


def _check_groups(structure: Structure, data: Data) -> None:
    """Of data whose observations have several rows."""
    copula: Any = structure.form.copula
    ids, unit = data._units, data._unit.removesuffix("s")
    if data._clusters is not None and (largest := data._clusters.largest) > copula.most_members:
        raise InputError(
            f"A cluster has {largest} members, but {copula.name} takes {copula.most_members}. Clayton takes any."
        )
    firsts = np.unique(ids, return_index=True)[1][ids]
    for name in sorted({x for g, columns in structure.columns.items() if not g.members for x in columns.variables()}):
        values = data.encoded[name].values
        if (changed := np.flatnonzero(np.abs(values - values[firsts]) > 0)).size:
            row = changed[0]
            raise InputError(
                f"The copula's formula uses {name!r}, which changes within a {unit}, at {data._place(row, 0)}. "
                f"The copula's covariates must belong to the {unit}."
            )


def _values(problem: LifetimeProblem, params: Mapping[str, ArrayLike]) -> Values:
    """Derived quantities are passed over, so that a summary's column can be given as it is."""
    if hasattr(params, "keys"):
        others = set(params.keys()) - set(problem.names)
        derived = others & set(problem.quantities(correlations=True).names) if others else others
        params = {name: x for name, x in params.items() if name not in derived}
    return problem.structure.values(problem.vector(params))


def _mapping(name: str, value: Mapping[str, Setting] | None) -> dict[str, Setting]:
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{name} must be a mapping from parameter names, not {value!r}.")
    return dict(value or {})
