"""The `Target` that users declare."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxcop import priors as distributions
from jaxcop.core.parameters import Parameter
from jaxcop.core.problem import Specification
from jaxcop.core.snapshots import Snapshot
from jaxcop.custom import trees
from jaxcop.custom.code import Code, in_order, of_data
from jaxcop.custom.composite import Separated
from jaxcop.custom.domains import domain_of
from jaxcop.custom.population import CustomPopulation
from jaxcop.custom.problem import CustomProblem
from jaxcop.errors import InputError, check_choice
from jaxcop.priors import LKJ, Prior

_PROBES = 6


class Target(Specification):
    """Any log-posterior, written in `jax.numpy`. It stands where a `Model` does.

    Args:
        parameters: By name, a `Parameter` with its range, and for an array its `size` and any `constraint`.
        log_likelihood: `log_likelihood(params, data)` gives a value for each observation. `params` maps
            names to values on their own scale, and `data` is any tree of arrays. Without it, the prior is sampled.
        log_prior: `log_prior(params)`, a density on the parameters' own scale, so with no Jacobian.
        priors: By name, a distribution such as `"normal(0, 5)"`, which is added to `log_prior`. An array's
            applies to each entry. A simplex takes `dirichlet`, a correlation matrix `lkj`, and a covariance matrix
            `lkj`, a prior of its standard deviations, or the pair of them. With no `log_prior`, a parameter that is
            left out has its `Parameter`'s default.
        simulate: `simulate(key, params, n)` gives a data set, for studies.
        derived: `derived(params, data)` maps names to further numbers or arrays, which get rows in the tables.
        draw_prior: `draw_prior(key)` gives `params` from the whole prior, to calibrate a model with a `log_prior`.
        name: What tables and saved results call it.

    Example:
        >>> Target(
        ...     parameters={"mu": Parameter(), "sd": Parameter(lower=0)},
        ...     log_likelihood=lambda p, y: -jnp.log(p["sd"]) - ((y - p["mu"]) / p["sd"]) ** 2 / 2,
        ...     priors={"mu": "normal(0, 5)", "sd": "gamma(2, 1)"},
        ... ).parameter_names()
        ('mu', 'sd')
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        log_likelihood: Callable[..., ArrayLike] | None = None,
        log_prior: Callable[..., ArrayLike] | None = None,
        *,
        priors: Mapping[str, Prior | str | Sequence[Prior | str]] | None = None,
        simulate: Callable[..., object] | None = None,
        derived: Callable[..., Mapping[str, ArrayLike]] | None = None,
        draw_prior: Callable[..., Mapping[str, ArrayLike]] | None = None,
        name: str = "target",
    ) -> None:
        if not (isinstance(parameters, Mapping) and parameters):
            raise InputError(
                f"parameters must map names to jc.Parameter, as in {{'mu': jc.Parameter()}}, not {parameters!r}."
            )
        for key, declared in parameters.items():
            if not (isinstance(key, str) and isinstance(declared, Parameter)):
                raise InputError(f"Declare {key!r} by its name, as a jc.Parameter, not {declared!r}.")
            if declared.constraint and declared.start is not None:
                domain_of(declared).check(f"The start of {key}", np.broadcast_to(declared.start, declared.shape))
        self.log_likelihood, self.log_prior, self.simulate = log_likelihood, log_prior, simulate
        self.derived, self.draw_prior = derived, draw_prior
        for key, function in (self._functions | {"draw_prior": draw_prior}).items():
            if not (function is None or callable(function)):
                raise InputError(f"{key} must be a function, not {function!r}.")
        if not isinstance(priors, Mapping | None):
            raise InputError(f"priors must be a mapping from parameter names, not {priors!r}.")
        for key in priors or {}:
            check_choice("parameter in priors:", key, parameters)
        self.parameters, self.name = dict(parameters), str(name)
        self.priors = {key: _resolved(key, parameters[key], x) for key, x in (priors or {}).items()}
        CustomProblem(self, None).prior_arguments()

    @classmethod
    def from_numpyro(cls, model: Callable[..., object], data: Mapping[str, object] | None = None) -> "Target":
        """The posterior of a NumPyro model. Needs the `numpyro` extra.

        Latent sites become parameters, on their own scale, and deterministic sites derived quantities. Each entry of
        an observed site or of a `factor` is one observation.

        Args:
            data: The model's arguments by name. Give them to `fit` as well.

        Example:
            `jc.fit(jc.Target.from_numpyro(model, data), data)`
        """
        from jaxcop.custom import from_numpyro

        return cls(**from_numpyro.arguments(model, data))

    def parameter_names(self, data: object = None) -> tuple[str, ...]:
        """The free parameters' rows in a summary. An array's are `effect[0]`, `effect[1]`, ..., or `w[0,0]`, ..."""
        return CustomProblem(self, None).names

    @property
    def label(self) -> str:
        """The target's `name`, by which tables and plots show it."""
        return self.name

    def replace(self, **changes: Any) -> "Target":
        """A copy of the target with some arguments changed, as in `target.replace(simulate=draw)`."""
        names = ("parameters", "log_likelihood", "log_prior", "priors", "simulate", "derived", "draw_prior", "name")
        return Target(**({name: getattr(self, name) for name in names} | changes))

    def to_dict(self) -> dict[str, Any]:
        """Its parameters and priors as text. Its functions are not saved."""
        ranges = {k: f"{p.size} in {p}" if p.size else str(p) for k, p in self.parameters.items()}
        derived = {} if self.derived is None else {"derived": True}
        return {"parameters": ranges, "priors": {key: str(x) for key, x in self.priors.items()}, **derived}

    def _problem(self, data: object) -> CustomProblem:
        data = trees.tidied(data)
        return CustomProblem(self._snapshot(data), data)

    def _population(self, n: int, **simulation: object) -> CustomPopulation:
        if simulation:
            name = next(iter(simulation))
            raise InputError(f"{name} needs a model of lifetimes. A Target's own simulate makes its data whole.")
        return CustomPopulation(self, n)

    @property
    def _code(self) -> Code:
        return Code(tuple(self.parameters.items()), self.log_likelihood, self.log_prior, self.derived)

    def _snapshot(self, data: object) -> "Target":
        return self._snapshot_for(data, lambda: [data] * _PROBES)

    def _snapshot_for(self, example: object, data_sets: Callable[[], Sequence[object]]) -> "Target":
        """For data of the shapes of `example`. `data_sets` gives one for each of `_probes`."""
        functions, probes = {}, self._probes()

        def with_data(name: str, function: Callable[..., object], code: object) -> Snapshot:
            what, pairs = f"The {name} of {self.name}", lambda: list(zip(probes, data_sets(), strict=True))
            return Snapshot(what, function, (probes[0], example), pairs, code)

        if self.log_likelihood is not None:
            functions["log_likelihood"] = with_data("log_likelihood", self.log_likelihood, self.log_likelihood)
        if self.log_prior is not None and (prior := of_data(self.log_prior)):
            if example is not None or self.log_likelihood is not None:
                prior.check_data(data_sets()[0])
            functions["log_prior"] = with_data("log_prior", self.log_prior, prior)
        elif self.log_prior is not None:
            what, alone = f"The log_prior of {self.name}", [(params,) for params in probes]
            functions["log_prior"] = Snapshot(what, self.log_prior, alone[0], lambda: alone)
        if self.derived is not None:
            functions["derived"] = with_data("derived", partial(in_order, self.derived), self.derived)
        return self.replace(**functions, priors={name: x.snapshot() for name, x in self.priors.items()})

    def _probes(self) -> list[dict[str, np.ndarray]]:
        """Values of the parameters at which to try its functions."""
        generator = np.random.default_rng(0)
        return [{name: domain_of(x).probe(generator) for name, x in self.parameters.items()} for _ in range(_PROBES)]

    def _as_given(self) -> "Target":
        functions = {name: x.code for name, x in self._functions.items() if isinstance(x, Snapshot)}
        return self.replace(**functions, priors={name: x.as_given for name, x in self.priors.items()})

    @property
    def _functions(self) -> dict[str, Any]:
        """Those on which a fit or a study depends."""
        return {name: getattr(self, name) for name in ("log_likelihood", "log_prior", "simulate", "derived")}

    @property
    def _own_parts(self) -> list[object]:
        return [self]

    @property
    def _own_code(self) -> dict[str, Snapshot]:
        of_priors = {f"{x.what} ({name})": x for name, prior in self.priors.items() for x in prior.own_code}
        return {x.what: x for x in self._functions.values() if isinstance(x, Snapshot)} | of_priors

    def __repr__(self) -> str:
        return f"<Target {self.name}: {', '.join(self.parameters)}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Target) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(tuple(self.parameters))

    @property
    def _identity(self) -> tuple[object, ...]:
        return self._code, self.priors, self.simulate, self.draw_prior


def _resolved(name: str, declared: Parameter, given: Prior | str | Sequence[Prior | str]) -> Prior:
    """A prior from its text, or a covariance matrix's from the pair of its parts."""
    if declared.constraint != "covariance" or not isinstance(given, tuple | list):
        return distributions.resolve(given)  # type: ignore[arg-type]
    parts = sorted(map(distributions.resolve, given), key=lambda x: type(x) is not LKJ)
    if len(parts) != 2 or not isinstance(parts[0], LKJ):
        raise InputError(f"The priors of {name!r} must be a pair such as ('lkj(2)', 'exponential(1)'), not {given!r}.")
    return Separated(parts[0], parts[1])
