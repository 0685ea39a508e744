"""What fits, studies, files and reports know of a user's model, be it a `Model` of lifetimes or a `Target`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcop.core import random
from jaxcop.core.density import Density, Likelihood
from jaxcop.core.numerics import as_float
from jaxcop.core.parameters import Range, entry_names
from jaxcop.core.snapshots import Snapshot
from jaxcop.errors import InputError, unknown

if TYPE_CHECKING:
    import pandas as pd

    from jaxcop.core.population import Population
    from jaxcop.engine.hosted import HostedLikelihood
    from jaxcop.fitting.likelihood_ratio import Nesting
    from jaxcop.lifetimes.problem import LifetimeProblem
    from jaxcop.priors import Prior


#: A prior that is wider than its parameter's range is drawn this often, to find a value inside.
PRIOR_TRIES = 256


class Description(TypedDict):
    """A model as it is saved: its `arguments`, its `label`, and the names of the parts that are a user's `own`."""

    arguments: dict[str, Any]
    label: str
    own: list[str]


#: A maximum in the coordinates of the search, of shape (parameters,), and its covariance there.
Search = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Quantities:
    """The rows of a summary: the free parameters, and then the quantities derived from them.

    Attributes:
        free: How many of them are free parameters.
        is_logged: Which are computed as their logs.
        leader: The row of a parameter with which other rows rise or fall, as Kendall's tau does with a dependence.
        followers: Those rows. Their intervals are carried over from the leader's.
    """

    names: tuple[str, ...]
    ranges: tuple[Range, ...]
    free: int
    is_logged: np.ndarray
    leader: int | None = None
    followers: tuple[int, ...] = ()


class Specification(ABC):
    """A model as a user declares it."""

    priors: dict[str, "Prior"]
    #: What a benchmark takes for `censoring` if it is given none.
    _usual_censoring = 0.0

    @property
    @abstractmethod
    def label(self) -> str:
        """A short name for tables."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Its arguments as plain text and lists."""

    @abstractmethod
    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed."""

    @abstractmethod
    def _problem(self, data: Any) -> "Problem":
        """The model laid out for a user's data, with its user's code held as it behaves now."""

    @abstractmethod
    def _population(self, n: int, **simulation: object) -> "Population":
        """The source of its simulated data sets. `simulation` holds the keywords of `jc.simulate` that were given."""

    @abstractmethod
    def _as_given(self) -> Self:
        """The model with the user's own objects in place of their snapshots."""

    @property
    @abstractmethod
    def _own_parts(self) -> list[object]:
        """The families and priors that a user wrote, or the whole of a `Target`. They cannot be saved."""

    @property
    @abstractmethod
    def _own_code(self) -> dict[str, Snapshot]:
        """The snapshots of the user's functions, by names that tell them apart."""

    def _description(self) -> Description:
        own = sorted({name_of(part) for part in self._own_parts})
        return {"arguments": self.to_dict(), "label": self.label, "own": own}


def check_model(model: object) -> Specification:
    if not isinstance(model, Specification):
        raise InputError(f"model must be a jc.Model or a jc.Target, not {model!r}.")
    return model


def name_of(part: object) -> str:
    """The name under which a user's family, target or prior is saved."""
    return str(part) if hasattr(part, "log_density") else getattr(part, "name", str(part))


class Problem(ABC):
    """A model laid out for its data: its parameters, its densities, and what can be said against a fit of it.

    A fit holds one. A study has one for each size and model, and gives it each replicate's traced data.

    Args:
        model: With snapshots of the user's code. It is None for a result that was loaded without that code,
            whose `description` and data still answer.
    """

    #: Whether its likelihood is a partial one, which has no posterior and gives no criteria.
    is_partial = False

    def __init__(self, model: Specification | None, data: Any, description: Description | None = None) -> None:
        self._model, self.data, self._description = model, data, description

    @property
    def has_code(self) -> bool:
        return self._model is not None

    @property
    def model(self) -> Specification:
        if self._model is None:
            raise needs_code(self.description)
        return self._model

    @property
    def description(self) -> Description:
        return self._description or self.model._description()

    @abstractmethod
    def given(self, data: Any) -> Self:
        """The same parameters, for a simulated data set, which may be traced."""

    # Parameters

    @abstractmethod
    def quantities(self, correlations: bool = False) -> Quantities:
        """The rows of a summary. `correlations` adds those that need quadrature, which a study leaves out."""

    @property
    @abstractmethod
    def aliases(self) -> list[tuple[str, ...]]:
        """For each free parameter, the names that a setting may give it, its own first."""

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(names[0] for names in self.aliases)

    @property
    def dimension(self) -> int:
        """The degrees of freedom, which criteria and tests count. A simplex has one less than it has `names`."""
        return len(self.names)

    @property
    def is_logged(self) -> np.ndarray:
        """Which of the free parameters a point holds as their logs."""
        rows = self.quantities()
        return rows.is_logged[: rows.free]

    @property
    def released_names(self) -> tuple[str, ...]:
        """The rows of a study's summary as the first releases had them, whose checkpoints may hold more."""
        return self.quantities().names

    def by_name(self, params: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
        """The free parameters' values in order, from a mapping that has one for each and nothing else."""
        names = self.names
        if not isinstance(params, Mapping):
            raise InputError(f"Give the parameters as a mapping with the keys {list(names)}.")
        known = set(names)
        if others := [name for name in params if name not in known]:
            raise unknown("parameter", others[0], names)
        if absent := [name for name in names if name not in params]:
            raise InputError(f"No value is given for {', '.join(absent)}.")
        return {name: params[name] for name in names}

    def by_entry(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Some parameters' values, with each array spelled out as its entries, such as `w[0,1]`."""
        arrays = {name: np.asarray(x, object) for name, x in values.items() if np.asarray(x, object).ndim}
        entries = {
            row: x for k, own in arrays.items() for row, x in zip(entry_names(k, own.shape), own.flat, strict=True)
        }
        return {name: x for name, x in values.items() if name not in arrays} | entries

    def check_together(self, what: str, values: np.ndarray) -> None:
        """Refuse values of the free parameters that are each in range, but break a constraint. NaN is not given."""
        return

    def vector(self, params: Mapping[str, ArrayLike]) -> Array:
        """The values of `by_name` as one array. They may be traced."""
        return jnp.stack(jnp.broadcast_arrays(*map(as_float, self.by_name(params).values())))

    # Densities

    @abstractmethod
    def likelihood(self, correlations: bool = False) -> Likelihood: ...

    @abstractmethod
    def posterior(self, priors: object, wide: bool = False) -> Density:
        """`priors` come from `prior_arguments`. They are a program's arguments, so other numbers compile nothing."""

    @abstractmethod
    def prior_arguments(self) -> object:
        """The model's priors as a tree of arrays."""

    @abstractmethod
    def prior_words(self) -> dict[str, str]:
        """Each free parameter's prior, the defaults too."""

    def default_priors(self) -> dict[str, str]:
        """The default priors that a printed fit shows, because they know nothing of the data's units."""
        return {}

    @abstractmethod
    def prior_laws(self) -> Any:
        """The prior as `prior_draws` takes it, in a tree. It is an `InputError` if it cannot be drawn from."""

    def prior_draws(self, laws: Any, key: Array) -> Array:
        """Traced draws of shape (parameters, tries), with NaN for one outside its parameter's range.

        By default `laws` is a list with a distribution for each free parameter.
        """
        keys, rows = random.split(key, len(laws)), []
        for k, (distribution, allowed) in enumerate(zip(laws, self.quantities().ranges, strict=False)):
            tries = distribution.draw(keys[k], (PRIOR_TRIES,))
            rows.append(jnp.where(allowed.contains(tries), tries, jnp.nan))
        return jnp.stack(rows)

    @abstractmethod
    def log_prior_constant(self) -> float:
        """What a posterior's `log_prior` leaves out."""

    @property
    def has_normalised_prior(self) -> bool:
        """Whether, with that constant, the prior integrates to 1 by its construction."""
        return True

    # What can be said against a fit

    def check_method(self, is_sampler: bool) -> None:
        """Refuse a sampler, or a maximum, if the model cannot have one."""
        return

    @property
    def takes_two_steps(self) -> bool:
        """Whether its maximum is always found in two steps."""
        return False

    @abstractmethod
    def check_two_step(self) -> None:
        """Refuse two-step estimation where it has no meaning, or would be biased."""

    @abstractmethod
    def doubts_before(self, has_prior: bool, is_two_step: bool) -> list[str]:
        """Warnings about the model and its data. It is an `InputError` if they cannot be fitted at all."""

    def doubts_of_design(self, is_two_step: bool) -> list[str]:
        """Those of `doubts_before` that hold for all data of this kind, and so for a study too."""
        return []

    def doubts_about_errors(self, is_robust: bool) -> list[str]:
        """Warnings about standard errors that are a sandwich's, or that are not."""
        return []

    def check_density(self, density: Density) -> None:
        """Refuse a density, run on the host, that a search could not start on."""
        return

    def doubts_about(self, values: Mapping[str, np.ndarray]) -> list[str]:
        """Warnings about a posterior's draws, or about a maximum's estimates as one draw each."""
        return []

    def doubts_about_first_step(self, likelihood: "HostedLikelihood") -> list[str]:
        """Warnings for a posterior that was sampled in two steps."""
        return []

    def cross_checks(
        self, likelihood: "HostedLikelihood", position: np.ndarray | None
    ) -> tuple[dict[str, "pd.DataFrame"], list[str]]:
        """Tables that set a one-step fit against other estimates, and any warnings. `position` is a maximum's."""
        return {}, []

    def edges_at(self, position: np.ndarray) -> list[str]:
        """In words, the edges of constrained arrays on which a position of the likelihood lies."""
        return []

    def open_ends_at(self, point: np.ndarray) -> list[str]:
        """In words, the ends that a point has all but reached, and that a user could add to their ranges."""
        return []

    def loosest(self, covariance: np.ndarray) -> list[str]:
        """The parameters along which a likelihood is flat, from its covariance in the search's coordinates."""
        return [self.names[np.diag(covariance).argmax()]]

    def nesting(self, search: Search, larger: "Problem", larger_search: Search) -> "Nesting | None":
        """How this model lies within a larger one, or None if that cannot be found out."""
        return None

    # The data

    @property
    @abstractmethod
    def work(self) -> int:
        """The data's size, as a measure of the work of one evaluation."""

    @property
    @abstractmethod
    def observations(self) -> float:
        """How many independent observations there are, with any weights counted."""

    @property
    def weights(self) -> np.ndarray | None:
        """How many times each observation counts, or None for once."""
        return None

    @property
    def unit(self) -> str:
        """What the observations are called."""
        return "observations"

    @property
    def arviz_names(self) -> tuple[str, str]:
        """The names of the pointwise log-likelihood and of its dimension."""
        return "observations", "observation"

    @property
    def is_summed(self) -> bool:
        """Whether the log-likelihood is known only as a sum, and not for each observation."""
        return False

    @property
    def records(self) -> object:
        """The tree of arrays that two fits must share to be compared."""
        return self.data

    @abstractmethod
    def data_table(self) -> tuple["pd.DataFrame", dict[str, Any]]:
        """The data as they are saved: a table, and a description in JSON."""

    # Reports and further results

    def data_summary(self) -> tuple["pd.DataFrame", tuple[str, ...]] | None:
        """A table that describes the data in a report, and notes on them."""
        return None

    def figures(self) -> dict[str, str]:
        """The plots that check a fit in a report: by their names in `jc.plots`, their captions."""
        return {}

    def effects(self) -> "pd.DataFrame | None":
        """For the rows of a summary that are ratios between subjects: plain labels, and their `coefficient`."""
        return None

    def of_lifetimes(self) -> "LifetimeProblem":
        """The problem itself, if predictions and checks of survival can be made from it."""
        raise InputError("Predictions, residuals and survival curves need a model of lifetimes, not a Target.")


def needs_code(description: Description) -> InputError:
    own = ", ".join(description["own"])
    return InputError(f"This needs the code of {own}. Load with jc.load(path, families=[...]).")
