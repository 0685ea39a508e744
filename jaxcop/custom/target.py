"""The `Target` that users declare."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxcop import priors as distributions
from jaxcop.core.parameters import Parameter
from jaxcop.core.problem import Specification
from jaxcop.core.snapshots import Snapshot
from jaxcop.custom import trees
from jaxcop.custom.densities import Code
from jaxcop.custom.population import CustomPopulation
from jaxcop.custom.problem import CustomProblem
from jaxcop.errors import InputError, check_choice
from jaxcop.priors import Prior

_PROBES = 6


class Target(Specification):
    """Any log-posterior, written in `jax.numpy`. It stands where a `Model` does.

    Args:
        parameters: By name, a `Parameter` with its range, and for a vector its `size`.
        log_likelihood: `log_likelihood(params, data)` gives a value for each observation. `params` maps
            names to values on their own scale, and `data` is any tree of arrays. Without it, the prior is sampled.
        log_prior: `log_prior(params)`, a density on the parameters' own scale, so with no Jacobian.
        priors: By name, a distribution such as `"normal(0, 5)"`, which is added to `log_prior`. A vector's
            applies to each entry. With no `log_prior`, a parameter that is left out has its `Parameter`'s default.
        simulate: `simulate(key, params, n)` gives a data set, for studies.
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
        priors: Mapping[str, Prior | str] | None = None,
        simulate: Callable[..., object] | None = None,
        name: str = "target",
    ) -> None:
        if not (isinstance(parameters, Mapping) and parameters):
            raise InputError(
                f"parameters must map names to jc.Parameter, as in {{'mu': jc.Parameter()}}, not {parameters!r}."
            )
        for key, declared in parameters.items():
            if not (isinstance(key, str) and isinstance(declared, Parameter)):
                raise InputError(f"Declare {key!r} by its name, as a jc.Parameter, not {declared!r}.")
        functions = {"log_likelihood": log_likelihood, "log_prior": log_prior, "simulate": simulate}
        for key, function in functions.items():
            if not (function is None or callable(function)):
                raise InputError(f"{key} must be a function, not {function!r}.")
        if not isinstance(priors, Mapping | None):
            raise InputError(f"priors must be a mapping from parameter names, not {priors!r}.")
        for key in priors or {}:
            check_choice("parameter in priors:", key, parameters)
        self.parameters, self.name = dict(parameters), str(name)
        self.log_likelihood, self.log_prior, self.simulate = log_likelihood, log_prior, simulate
        self.priors = {key: distributions.resolve(x) for key, x in (priors or {}).items()}
        CustomProblem(self, None).prior_words()

    def parameter_names(self, data: object = None) -> tuple[str, ...]:
        """The rows of a summary. A vector's are `effect[0]`, `effect[1]`, ..."""
        return CustomProblem(self, None).names

    @property
    def label(self) -> str:
        return self.name

    def replace(self, **changes: Any) -> "Target":
        """A copy with some arguments changed."""
        names = ("parameters", "log_likelihood", "log_prior", "priors", "simulate", "name")
        return Target(**({name: getattr(self, name) for name in names} | changes))

    def to_dict(self) -> dict[str, Any]:
        """Its parameters and priors as text. Its functions are not saved."""
        ranges = {k: f"{p.size} in {p}" if p.size else str(p) for k, p in self.parameters.items()}
        return {"parameters": ranges, "priors": {key: str(x) for key, x in self.priors.items()}}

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
        return Code(tuple(self.parameters.items()), self.log_likelihood, self.log_prior)

    def _snapshot(self, data: object) -> "Target":
        return self._snapshot_for(data, lambda: [data] * _PROBES)

    def _snapshot_for(self, example: object, data_sets: Callable[[], Sequence[object]]) -> "Target":
        """For data of the shapes of `example`. `data_sets` gives one for each of `_probes`."""
        functions, probes = {}, self._probes()
        if self.log_likelihood is not None:
            what, pairs = f"The log_likelihood of {self.name}", lambda: list(zip(probes, data_sets(), strict=True))
            functions["log_likelihood"] = Snapshot(what, self.log_likelihood, (probes[0], example), pairs)
        if self.log_prior is not None:
            what, alone = f"The log_prior of {self.name}", [(params,) for params in probes]
            functions["log_prior"] = Snapshot(what, self.log_prior, alone[0], lambda: alone)
        return self.replace(**functions, priors={name: x.snapshot() for name, x in self.priors.items()})

    def _probes(self) -> list[dict[str, np.ndarray]]:
        """Values of the parameters at which to try its functions."""
        generator = np.random.default_rng(0)
        return [{name: x.probe(generator) for name, x in self.parameters.items()} for _ in range(_PROBES)]

    def _as_given(self) -> "Target":
        functions = {name: x.code for name, x in self._functions.items() if isinstance(x, Snapshot)}
        return self.replace(**functions, priors={name: x.as_given for name, x in self.priors.items()})

    @property
    def _functions(self) -> dict[str, Any]:
        return {"log_likelihood": self.log_likelihood, "log_prior": self.log_prior, "simulate": self.simulate}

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
        return self._code, self.priors, self.simulate
