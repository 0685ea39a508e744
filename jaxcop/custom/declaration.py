"""The `Target` that users declare, and its outline."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcop import priors as distributions
from jaxcop.core.outline import Outline, Specification
from jaxcop.core.parameters import Parameter, Range
from jaxcop.core.quantities import Quantities
from jaxcop.core.snapshots import Snapshot
from jaxcop.custom.targets import Code, CustomLikelihood, CustomPosterior
from jaxcop.errors import InputError, check_choice
from jaxcop.model.prior import Support, fitted_to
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
        log_likelihood: Callable[..., Any] | None = None,
        log_prior: Callable[..., Any] | None = None,
        *,
        priors: Mapping[str, Prior | str] | None = None,
        simulate: Callable[..., Any] | None = None,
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
        for key in [key for key, function in functions.items() if not (function is None or callable(function))]:
            raise InputError(f"{key} must be a function, not {functions[key]!r}.")
        if not isinstance(priors, Mapping | None):
            raise InputError(f"priors must be a mapping from parameter names, not {priors!r}.")
        for key in priors or {}:
            check_choice("parameter in priors:", key, parameters)
        self.parameters, self.name = dict(parameters), str(name)
        self.log_likelihood, self.log_prior, self.simulate = log_likelihood, log_prior, simulate
        self.priors = {key: distributions.resolve(x) for key, x in (priors or {}).items()}
        self._outline = CustomOutline(Code(tuple(self.parameters.items()), log_likelihood, log_prior))
        self._outline.prior_arguments(self.priors)

    def parameter_names(self, data: Any = None) -> tuple[str, ...]:
        """The rows of a summary. A vector's are `effect[0]`, `effect[1]`, ..."""
        return self._outline.names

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

    def _outline_for(self, data: Any) -> "CustomOutline":
        return self._outline

    def _snapshot(self, data: Any) -> "Target":
        return self._snapshot_for(data, lambda: [data] * _PROBES)

    def _snapshot_for(self, example: Any, data_sets: Callable[[], Sequence[Any]]) -> "Target":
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
    def _own_parts(self) -> list[Any]:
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
    def _identity(self) -> tuple[Any, ...]:
        return self._outline, self.priors, self.simulate


@dataclass(frozen=True)
class CustomOutline(Outline):
    code: Code

    def quantities(self, extras: bool = False) -> Quantities:
        ranges = tuple(Range(p.lower, p.upper, p.closed) for p in self._each(dict(self.code.parameters)))
        return Quantities(tuple(name for name, _ in self.aliases), ranges, len(ranges), np.zeros(len(ranges), bool))

    @property
    def aliases(self) -> list[tuple[str, ...]]:
        return [(f"{k}[{j}]" if p.size else k, k) for k, p in self.code.parameters for j in range(p.size or 1)]

    def by_name(self, params: Any) -> dict[str, Any]:
        """A vector may be given whole, or as one value for all its entries."""
        if not isinstance(params, Mapping):
            return super().by_name(params)
        flat = dict(params)
        for name, size in [(name, p.size) for name, p in self.code.parameters if p.size and name in params]:
            value = flat.pop(name)
            if np.shape(value) not in ((), (size,)):
                raise InputError(f"{name} has shape {np.shape(value)}, but its size is {size}.")
            flat |= {f"{name}[{j}]": value[j] if np.ndim(value) else value for j in range(size)}
        return super().by_name(flat)

    def likelihood(self, data: Any, extras: bool = False) -> CustomLikelihood:
        return CustomLikelihood.of(self.code, data)

    def posterior(self, priors: Any, data: Any, wide: bool = False) -> CustomPosterior:
        return CustomPosterior.of(self.code, data, priors, wide)

    def prior_arguments(self, priors: Mapping[str, Prior]) -> dict[str, Any]:
        laws = self._laws(priors)
        return {k: (laws[k] and laws[k].snapshot(), Support.of(p, laws[k])) for k, p in self.code.parameters}

    def prior_words(self, priors: Mapping[str, Prior]) -> dict[str, str]:
        joint = ["log_prior"] if self.code.log_prior else []
        own = {
            k: [] if x is None else [f"{x}{'' if k in priors else ' (default)'}"] for k, x in self._laws(priors).items()
        }
        return dict(zip(self.names, self._each({k: " and ".join(x + joint) for k, x in own.items()}), strict=True))

    def prior_laws(self, priors: Mapping[str, Prior]) -> list[Prior]:
        if self.code.log_prior is not None:
            raise InputError(
                "Calibration draws true values from the prior, which it cannot do from a log_prior function. "
                "Give priors={name: 'normal(0, 1)', ...} in its place. A hierarchical model can be written non-centred."
            )
        return [x.snapshot() for x in self._each(self._laws(priors))]

    def log_prior_constant(self, priors: Mapping[str, Prior]) -> float:
        return sum(x.snapshot().log_constant() for x in self._each(self._laws(priors)) if x)

    def check_two_step(self, has_entry: bool, has_terminal: bool) -> None:
        raise InputError("Two-step estimation needs a model of lifetimes, with margins and a copula, not a Target.")

    def _laws(self, priors: Mapping[str, Prior]) -> dict[str, Any]:
        laws = {}
        for name, declared in self.code.parameters:
            text = declared.prior if self.code.log_prior else declared.default_prior
            law = priors.get(name) or (distributions.resolve(text) if text else None)
            laws[name] = law and fitted_to(declared, name, law)
        return laws

    def _each(self, by_name: Mapping[str, Any]) -> list[Any]:
        return [by_name[name] for _, name in self.aliases]
