"""A model's evidence, or marginal likelihood: the integral of its likelihood times its normalised prior.

`bridge` gives the integral of a posterior's density. Here are the constants that the density leaves out, and
what can be said against the result.
"""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.core.density import Density
from jaxcop.core.drivers import Scalar, Tensor, barrier
from jaxcop.core.problem import Problem
from jaxcop.engine import batches
from jaxcop.engine.hosted import Hosted
from jaxcop.engine.program import compiled
from jaxcop.errors import ConvergenceWarning, InputError
from jaxcop.fitting import bridge
from jaxcop.fitting.bridge import Integral
from jaxcop.priors import Prior

if TYPE_CHECKING:
    from jaxcop.fitting.bayes import BayesFit

TWO_STEPS = "Two-step estimation does not sample the posterior, so it gives no evidence. Fit the model in one step."
#: A larger error comes from a few draws alone, and is itself too uncertain to go by.
LARGEST_MCSE = 0.25
# A log_prior whose log integral is within so many errors of 0 is taken to have all its constants.
_NORMALISED_WITHIN = 4.0
# How far out a prior must be falling: along a parameter on the whole line, and along the log of one.
_FAR, _FAR_IN_LOGS = 1e12, 256.0
_OWN_PRIOR_WITHIN, _MOST_NAMED = 0.01, 6
_NUDGE = 2.0**-50


class Evidence(NamedTuple):
    """A log evidence or a term of it, its Monte Carlo error, and warnings about it."""

    estimate: float
    mcse: float
    doubts: list[str]

    def added_to(self, criteria: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """A study's `evidence` and `evidence_mcse`, with this term."""
        errors = (criteria["evidence_mcse"] ** 2 + self.mcse**2) ** 0.5
        return {"evidence": criteria["evidence"] + self.estimate, "evidence_mcse": errors}


def of_fit(fit: "BayesFit") -> pd.Series:
    """The result of `BayesFit.log_evidence`."""
    found = with_doubts(fit)
    for message in found.doubts:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return pd.Series({"estimate": found.estimate, "mcse": found.mcse}, name="log_evidence")


def with_doubts(fit: "BayesFit") -> Evidence:
    """A fit's log evidence. It is an `InputError` if that has no meaning, or the draws cannot give it."""
    if fit.record["method"].startswith("two_step_"):
        raise InputError(TWO_STEPS)
    if fit.status == "failed":
        raise InputError("The fit failed, so its draws give no evidence.")
    if (count := fit._matrix.shape[1]) < bridge.FEWEST_DRAWS:
        raise InputError(f"The evidence needs at least {bridge.FEWEST_DRAWS} draws, and the fit has {count}.")
    prior, (estimate, mcse) = prior_term(fit._problem), _log_integral(fit)
    if math.isnan(estimate):
        raise InputError(
            "The draws give no evidence: a parameter never moves, or its draws press against an end of its range, "
            "beyond which computer numbers lose its mass. A less vague prior, or its log as the parameter, may help."
        )
    doubts = list(prior.doubts)
    if fit.status != "ok":
        doubts.append("The chains have not mixed, so the evidence may be wrong by far more than its mcse.")
    if mcse > LARGEST_MCSE:
        doubts.append(
            f"The evidence is unreliable, and so is its mcse of {mcse:.2g}: the posterior is too far from a normal "
            "law for so few draws. Fit again with several times as many."
        )
    return Evidence(estimate + prior.estimate, math.hypot(mcse, prior.mcse), doubts)


def of_replicate(key: Tensor, posterior: Density, draws: Tensor) -> Integral:
    """For either driver: the log evidence less its `prior_term`, from points of shape (size, chains, draws)."""
    positions, constant = posterior.run(_positions_and_constant, (), draws)
    estimate, mcse = bridge.log_integral(key, posterior, positions)
    # A constant that is NaN leaves no error either.
    return Integral(estimate + constant, mcse + 0 * constant)


def prior_term(problem: Problem) -> Evidence:
    """The part of the log evidence that normalises the prior, and that no data set changes."""
    check_proper(problem)
    doubts, constant = [], problem.log_prior_constant()
    if defaults := [name for name, words in problem.prior_words().items() if "(default" in words]:
        more = f" and {len(defaults) - _MOST_NAMED} more" if len(defaults) > _MOST_NAMED else ""
        doubts.append(
            f"The evidence rests on the default priors of {', '.join(defaults[:_MOST_NAMED])}{more}. It falls as a "
            "prior widens, however much data there are, so choose the priors before you report a Bayes factor."
        )
    for name, law in problem.model.priors.items():
        if law.is_own and not abs(_log_mass_of(law)) < _OWN_PRIOR_WITHIN:
            doubts.append(
                f"The prior of {name} does not seem to integrate to 1. The evidence is off by any constant that its "
                "log_density leaves out, and has no meaning if it is improper."
            )
    if (prior := _prior_alone(problem)) is None:
        return Evidence(constant, 0.0, doubts)
    term = _normalising(_log_total(prior))
    return Evidence(constant + term.estimate, term.mcse, doubts + term.doubts)


def _normalising(total: Evidence) -> Evidence:
    """What to add for a `log_prior`, given the log of the integral that its draws found.

    Draws can miss mass but not invent it. So over 1 proves that constants are missing, and under 1 proves nothing:
    a half-normal that is written as a normal, and a prior with a second mode far away, both give a half.
    """
    if not total.mcse <= LARGEST_MCSE:
        doubt = (
            "The log_prior could not be sampled alone, so the evidence takes on trust that it integrates to 1. "
            "It has no meaning if that prior is improper, and is off by any constant that log_prior leaves out."
        )
        return Evidence(0.0, 0.0, [doubt])
    if abs(total.estimate) <= _NORMALISED_WITHIN * total.mcse + 1e-6:
        return Evidence(0.0, 0.0, [])
    if total.estimate > 0:
        doubt = (
            f"The prior integrates to exp({total.estimate:.3f}), not 1, so the evidence is divided by that. It is "
            "still too high if draws of the prior miss a far mode. The log_likelihood must have all its constants, "
            "which nothing can check."
        )
        return Evidence(-total.estimate, total.mcse, [doubt])
    doubt = (
        f"The log_prior is taken at its word, but draws of it find an integral of only exp({total.estimate:.3f}). "
        "If it is normalised, they missed some of its mass, and the evidence is right. If it lacks constants, as a "
        f"half-normal written as a normal does, the log evidence is too low by {-total.estimate:.3f}: add that to "
        "log_prior, or use priors=. The mcse includes this doubt."
    )
    return Evidence(0.0, -total.estimate, [doubt])


def check_proper(problem: Problem) -> None:
    """Refuse a `log_prior` that does not fall away along some parameter, or as all locations move together."""
    if not math.isfinite(problem.log_prior_constant()):
        raise InputError("A prior has no finite integral over its parameter's range, so the evidence has no meaning.")
    if (prior := _prior_alone(problem)) is None:
        return
    is_flat = compiled(_flat_directions, quickly=True)(prior.posterior(prior.prior_arguments()))
    if is_flat.any():
        names = [name for name, flat in zip(prior.names, is_flat, strict=True) if flat]
        raise InputError(
            f"The prior is improper: it does not fall away along {', '.join(names[:_MOST_NAMED])}. "
            "The evidence then has no meaning. Give every parameter a prior that can be normalised."
        )


def _prior_alone(problem: Problem) -> Problem | None:
    """The problem without its likelihood, if its prior is a user's function, which need not integrate to 1.

    Where there is no likelihood, that function is the whole density, and its integral is what is asked for.
    """
    model = problem.model
    if problem.has_normalised_prior or getattr(model, "log_likelihood", None) is None:
        return None
    needing_data = [name for name in ("log_likelihood", "derived", "simulate") if hasattr(model, name)]
    return type(problem)(model.replace(**dict.fromkeys(needing_data)), None)


def _log_mass_of(law: Prior) -> float:
    """The log of its integral over the whole of its support, by quadrature."""
    with np.errstate(all="ignore"):
        return float(
            law._log_mass_within(np.array([law.support.lower], float), np.array([law.support.upper], float))[0]
        )


def _log_total(prior: Problem) -> Evidence:
    """The log of a prior's integral, from draws of it. It is NaN if those did not mix."""
    # That module imports this one, for `BayesFit`.
    from jaxcop.fitting.running import fit

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        sampled = fit(prior.model, progress=False)
    estimate, mcse = _log_integral(sampled) if sampled.status == "ok" else (math.nan, math.nan)
    return Evidence(estimate + prior.log_prior_constant(), mcse, [])


def _log_integral(fit: "BayesFit") -> tuple[float, float]:
    """A fit's log evidence less its `prior_term`, and the error of that."""
    problem, points = fit._problem, fit._matrix
    posterior = problem.posterior(problem.prior_arguments())
    draws = points.reshape(len(points), fit.record["chains"], -1)
    positions, constant = compiled(_positions_and_constant, quickly=True)(posterior, draws)
    # Just short of an end such as 1, the last digits of a draw decide its position.
    nudged = compiled(_positions_and_constant, quickly=True)(posterior, draws * (1 + _NUDGE))[0]
    key = batches.keys(["evidence", fit.record["seed"]], range(1))[0]
    with np.errstate(all="ignore"):
        is_coarse = abs(nudged - positions) > 1e-3 * np.maximum(abs(positions), 1)
        if is_coarse.any(0).mean() > bridge.MOST_AT_ENDS:
            return math.nan, math.nan
        estimate, mcse = bridge.log_integral(key, Hosted(posterior, problem.work), positions)
    return float(estimate + constant), float(mcse + 0 * constant)


def _positions_and_constant(posterior: Density, draws: Tensor) -> tuple[Array, Scalar]:
    """A posterior whose coordinates depend on its data has a `log_constant`, which its density leaves out.

    The constant is NaN if the draws press against the range of computer numbers, since mass then lies beyond it.
    """
    points = jnp.reshape(draws, (len(draws), -1))
    positions, sizes, limits = jax.vmap(posterior.position, 1, 1)(points), abs(points), jnp.finfo(points.dtype)
    is_extreme = ((sizes > 0) & (sizes < float(limits.tiny) ** 0.75)) | (sizes > float(limits.max) ** 0.75)
    constant = getattr(posterior, "log_constant", float)()
    is_pressed = is_extreme.any(0).mean() > bridge.MOST_AT_ENDS
    return positions.reshape(-1, *draws.shape[1:]), jnp.where(is_pressed, jnp.nan, constant)


def _flat_directions(prior: Density) -> Array:
    """For each entry of a point: whether it moves along a ray on which the density, far out, is not falling."""
    # Off the start, where terms such as `(x - y) / tau` would vanish for every tau.
    origin, axes = prior.starts[0] + 0.1 * jnp.sin(jnp.arange(1, prior.size + 1)), jnp.eye(prior.size)

    def reaches(step: Array) -> Array:
        """Whether the parameters there are still apart from the ends of their ranges."""
        # Without the barrier, XLA would cancel a log with an exponential that overflows.
        back = prior.position(barrier(prior.point(origin + step)))
        return (abs(back - origin - step) <= 1e-3 * abs(step).max()).all()

    def moved(direction: Array) -> Array:
        step = jnp.where(reaches(_FAR * direction), _FAR, _FAR_IN_LOGS) * direction
        near, far = (prior.log_density(origin + share * step) for share in (0.5, 1.0))
        is_flat = reaches(step) & jnp.isfinite(far) & (far >= near - 1e-3)
        return is_flat & (prior.point(origin + step) != prior.point(origin))

    locations = jax.vmap(reaches)(_FAR * axes)
    alone, together = jax.vmap(moved)(jnp.vstack([axes, -axes])).any(0), moved(1.0 * locations)
    return jnp.where(alone.any(), alone, together)
