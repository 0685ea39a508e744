"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcop import display
from jaxcop.core import random
from jaxcop.core.target import as_reported
from jaxcop.engine import batches, hardware, pool
from jaxcop.engine import progress as progress_bar
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError, check_count
from jaxcop.fitting import methods
from jaxcop.model import Model, prior
from jaxcop.model.prior import Priors
from jaxcop.model.structure import Structure
from jaxcop.model.targets import Posterior
from jaxcop.priors import Prior, as_argument
from jaxcop.samplers import Sampler
from jaxcop.simulation import censoring as schemes
from jaxcop.simulation.population import Population

_BINS = 10
_LEVEL = 0.01
# A prior that is wider than its parameter's range is drawn this often, to find a value inside.
_TRIES = 256


@dataclass(frozen=True, repr=False)
class Calibration:
    """The ranks of true values among their posterior's draws. An exact sampler makes them uniform.

    Attributes:
        ranks: A row a replicate, and a column for each parameter and for the log-likelihood,
            which also tests their joint law. A rank runs from 0 to `draws`.
        failed: Replicates left out because their data or their draws were not finite.
    """

    ranks: pd.DataFrame
    draws: int
    failed: int

    def counts(self) -> pd.DataFrame:
        """How many ranks fall in each of ten equal bins."""
        bins = self.ranks * _BINS // (self.draws + 1)
        return pd.DataFrame({name: np.bincount(x, minlength=_BINS) for name, x in bins.items()})

    def summary(self) -> pd.DataFrame:
        """A chi-squared test of uniformity for each column. Together they have a level of 1%."""
        from scipy.stats import chisquare

        statistic, p_value = chisquare(self.counts().to_numpy())
        columns = {"chi_squared": statistic, "p_value": p_value, "passed": p_value > _LEVEL / p_value.size}
        return pd.DataFrame(columns, self.ranks.columns.rename("parameter"))

    @property
    def passed(self) -> bool:
        return bool(self.summary()["passed"].all())

    def __repr__(self) -> str:
        heading = f"Calibration {'passed' if self.passed else 'FAILED'}: {len(self.ranks)} replicates"
        return f"{heading}, {self.failed} left out\n\n{display.text(self.summary())}"


def calibrate(
    model: Model,
    sampler: Sampler | str = "auto",
    n: int = 50,
    censoring: Any = 0.0,
    replicates: int = 500,
    seed: int = 0,
    *,
    draws: int = 99,
    covariates: Any = None,
    entry: Any = None,
    progress: bool | None = None,
) -> Calibration:
    """Draw true values from the prior, simulate, fit, and rank the truth among the draws.

    Args:
        model: Its priors must not depend on the data, so rates and coefficients need their own.
        censoring: A share is solved for once, at the prior's medians. Solving it for each true
            value would make the censoring informative.
        draws: How many of each chain's draws, evenly spaced, to rank among: 9, 19, 29, ...
        covariates, entry: As in `jc.simulate`.
    """
    population, method = Population(model, n, covariates, entry), methods.resolve(sampler, "sampler")
    if not isinstance(method, Sampler):
        raise InputError(f"Calibration needs a sampler, not {method.name!r}.")
    replicates, seed = check_count("replicates", replicates, 5 * _BINS), check_count("seed", seed, 0)
    if (check_count("draws", draws) + 1) % _BINS or draws > method.kept(1):
        raise InputError(f"draws must be one of 9, 19, 29, ..., and at most {method.kept(1)}, not {draws}.")
    structure = population.structure
    _check_priors(structure, model)
    methods.check_applies(method, structure, has_entry=False)
    priors = prior.as_arguments(structure, model.priors), [as_argument(x) for x in prior.each(structure, model.priors)]

    scheme, wide = schemes.resolve(censoring), hardware.is_wide(hardware.devices()[0])
    size = batches.size(population.n, len(model.margins), 1.0, method, None)

    def rank(sampler: Any, numbers: range) -> np.ndarray:
        """A replicate that its sampler does not trust is done again by that sampler's fallback, as in a study."""
        program = compiled(_rank_batch, population, sampler, int(draws), wide)
        ranks, is_trusted = map(np.array, program(batches.keys(["calibrate", seed], numbers), scheme, *priors))
        for row in np.flatnonzero(~is_trusted & (ranks >= 0).all(1)) if sampler.fallback else ():
            ranks[row] = rank(sampler.fallback, numbers[row : row + 1])[0]
        return ranks

    starts, parts = range(0, replicates, size), {}
    tasks = {partial(rank, method, range(k, k + size)): k for k in starts}
    with progress_bar.bar("Calibration", len(starts), progress) as advance:

        def finish(task: Any, ranks: np.ndarray) -> None:
            parts[tasks[task]] = ranks
            advance(1)

        pool.run(tasks, finish, hardware.cores())
    ranks = np.concatenate([parts[k] for k in starts])[:replicates]
    usable = ranks[(ranks >= 0).all(1)]
    if len(usable) < 0.9 * replicates:
        raise InputError(
            f"Only {len(usable)} of {replicates} data sets from the prior could be fitted. Narrow the "
            "priors; a cure model also needs censoring with a fixed end, such as 'type1(time=10)'."
        )
    table = pd.DataFrame(usable, columns=[*population.structure.names, "log_likelihood"])
    return Calibration(table.rename_axis("replicate"), int(draws), replicates - len(usable))


def _check_priors(structure: Structure, model: Model) -> None:
    given = prior.given(structure, model.priors)
    from_data = [
        name
        for group in structure.form.groups
        for name, own in zip(structure.names_of(group), given[group.name], strict=True)
        if own is None and (group.width or group.parameter.prior_has_time_unit)
    ]
    if from_data:
        raise InputError(
            f"Calibration needs priors that do not depend on the data, but the default priors of "
            f"{', '.join(from_data)} do. Give them priors, such as 'gamma(4, 4)' or 'normal(0, 0.5)'."
        )


def _draw_from_prior(structure: Structure, priors: list[Prior], key: Array) -> Array:
    """Of shape (parameters, tries), with NaN for a draw outside its parameter's range."""
    keys, rows = random.split(key, len(priors)), []
    for k, (distribution, allowed) in enumerate(zip(priors, structure.ranges, strict=True)):
        tries = distribution.draw(keys[k], (_TRIES,))
        rows.append(jnp.where(allowed.contains(tries), tries, jnp.nan))
    return jnp.stack(rows)


def _rank_batch(
    population: Population,
    sampler: Sampler,
    count: int,
    wide: bool,
    keys: Array,
    censoring: schemes.Censoring,
    priors: Priors,
    each_prior: list[Prior],
) -> tuple[Array, Array]:
    structure, form = population.structure, population.structure.form
    if censoring.setting == "share":
        medians = jnp.nanmedian(
            _draw_from_prior(structure, each_prior, random.as_key(jnp.zeros(2, jnp.uint32))), axis=1
        )
        scales = population.censoring_scales(form.split(medians), censoring)
    else:
        scales = censoring.scales(jnp.ones((len(form.margins), 1)), jnp.ones(1))

    def ranks(key: Array) -> tuple[Array, Array]:
        prior_key, data_key, fit_key = random.split(key, 3)
        tries = _draw_from_prior(structure, each_prior, prior_key)
        truth = jnp.take_along_axis(tries, jnp.isnan(tries).argmin(1, keepdims=True), axis=1)
        data = population.draw(data_key, form.split(truth[:, 0]), censoring, scales)
        posterior = Posterior.of(structure, priors, data, wide)
        result = sampler.sample(fit_key, posterior, 1)
        chain = result.draws[:, 0, np.linspace(0, result.draws.shape[2] - 1, count).astype(int)]
        points, total = jnp.concatenate([truth, as_reported(chain, form.is_logged)], axis=1), posterior.total()
        points = jnp.concatenate([points, jax.vmap(lambda x: total(form.split(x)), 1)(points)[None]])
        return jnp.where(jnp.isfinite(points).all(), (points[:, 1:] < points[:, :1]).sum(1), -1), result.is_trusted

    return batches.over_replicates(ranks, in_turn=sampler.fills_lanes and not wide)(random.as_key(keys))
