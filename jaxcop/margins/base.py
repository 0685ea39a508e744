"""The interface of a margin, with every derived form by autodiff or root finding."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.core import weighted
from jaxcop.core.families import Family
from jaxcop.core.numerics import as_float, ratio_of, solve_increasing, tiny
from jaxcop.core.parameters import Parameter, Params

_MOST_REPEATS = 10_000_000


class Margin(Family, ABC):
    """A lifetime distribution. A subclass declares `parameters` and `log_cumulative_hazard`.

    Arguments are the log of time and a mapping of parameter values. Every method works element
    by element: the arguments broadcast to one shape, which is the result's.

    Example:
        >>> class Lomax(Margin):
        ...     parameters = {"shape": Parameter(0), "scale": Parameter(0, time_power=-1)}
        ...
        ...     def log_cumulative_hazard(self, log_t, params):
        ...         return jnp.log(params["shape"] * jnp.log1p(jnp.exp(log_t) / params["scale"]))
    """

    #: The parameter that multiplies the hazard, if there is one. It gets the sweeps' Gamma step,
    #: and its covariates get hazard ratios.
    proportional: str | None = None
    #: Whether the log hazard is linear in log time, so that its sum needs no pass over the data.
    is_power_law: bool = False
    #: The times at which the hazard is not smooth. An integral that knows them needs less work.
    breaks: tuple[float, ...] = ()

    _shortcuts = {
        "log_cumulative_hazard": (
            *("cumulative_hazard", "log_hazard", "log_time", "derived", "ratios"),
            *("proportional", "is_power_law", "float32_safe"),
        ),
        "cumulative_hazard": ("is_power_law",),
        "log_hazard": ("is_power_law",),
    }

    def snapshot(self) -> "Margin":
        from jaxcop.margins.own import OwnMargin

        return OwnMargin(self) if self.is_own and not isinstance(self, OwnMargin) else self

    @abstractmethod
    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        """`log H(t)`, where the survival function is `exp(-H(t))`."""

    def cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        """`H(t)`."""
        return jnp.exp(self.log_cumulative_hazard(log_t, params))

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        """The log of the hazard, `dH/dt`, at the log times `log_t`. By default it follows from `H` by autodiff."""
        log_t = as_float(log_t)
        value, slope = jax.jvp(lambda x: self.log_cumulative_hazard(x, params), (log_t,), (jnp.ones_like(log_t),))
        return value + jnp.log(slope) - log_t

    def log_time(self, log_h: Array, params: Params) -> Array:
        """The log time at which the log cumulative hazard is `log_h`; infinite if it never is."""
        start = jnp.zeros_like(log_h + self.log_cumulative_hazard(jnp.zeros_like(log_h), params))
        reach = -math.log(tiny()) - 5
        log_t = solve_increasing(lambda x: self.log_cumulative_hazard(x, params), log_h, start, -reach, reach)
        return jnp.where(log_t > reach - 1, jnp.inf, log_t)

    def derived(self, params: Params) -> dict[str, Array]:
        """Further quantities for the summaries, by name."""
        return {}

    def ratios(self, name: str, coefficient: Array, params: Params) -> dict[str, Array]:
        """What a covariate's coefficient on `name` implies, when the other `params` are constant."""
        return {"hazard_ratio": ratio_of(coefficient)} if name == self.proportional else {}

    def adapted_to(self, event_times: np.ndarray) -> "Margin":
        """This margin with whatever it takes from the data filled in, such as a spline's knots."""
        return self

    def _adapted_to_weighted(self, event_times: np.ndarray, weights: np.ndarray | None) -> "Margin":
        if weights is None or type(self).adapted_to is Margin.adapted_to:
            return self.adapted_to(event_times)
        return self.adapted_to(
            event_times[weighted.spread_evenly(weights.size, weights, _MOST_REPEATS)] if weights.size else event_times
        )


def hazard_multiplier(log_baseline: Callable[[Array, Params], Array]) -> Parameter:
    """A `rate` with `H = rate * baseline`. Its unit-free value is `H` at the mean time."""
    return Parameter(0, prior="gamma(0.1, 0.1)", offset=lambda p, log_m: log_baseline(log_m, p))


SHAPE = Parameter(0, prior="gamma(1, 0.2)")
