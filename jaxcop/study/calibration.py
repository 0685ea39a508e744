"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.core import random
from jaxcop.engine import blocks, hardware, pool
from jaxcop.engine import progress as progress_bar
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError, check_count
from jaxcop.inference import display, methods
from jaxcop.model import Model
from jaxcop.model.posterior import Posterior
from jaxcop.model.sample import observe
from jaxcop.model.structure import Structure
from jaxcop.model.total import TotalLikelihood
from jaxcop.samplers import Sampler
from jaxcop.simulation import censoring as schemes
from jaxcop.simulation.scenario import Scenario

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
    scenario, method = Scenario(model, n, covariates, entry), methods.resolve(sampler, "sampler")
    if not isinstance(method, Sampler):
        raise InputError(f"Calibration needs a sampler, not {method.name!r}.")
    replicates, seed = check_count("replicates", replicates, 5 * _BINS), check_count("seed", seed, 0)
    if (check_count("draws", draws) + 1) % _BINS or draws > method.kept(1):
        raise InputError(f"draws must be one of 9, 19, 29, ..., and at most {method.kept(1)}, not {draws}.")
    _check_priors(scenario.structure)

    scheme, wide = schemes.resolve(censoring), hardware.is_wide(hardware.devices()[0])
    size = blocks.size(scenario.n, len(model.margins), 1.0, method, None)
    program = compiled(_rank_block, scenario, method, int(draws), wide)
    starts, parts = range(0, replicates, size), {}
    tasks = {partial(program, blocks.keys(["calibrate", seed], range(k, k + size)), scheme): k for k in starts}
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
    table = pd.DataFrame(usable, columns=[*scenario.structure.names, "log_likelihood"])
    return Calibration(table.rename_axis("replicate"), int(draws), replicates - len(usable))


def _check_priors(structure: Structure) -> None:
    from_data = [
        name
        for block in structure.blocks
        for name, prior in zip(block.names, block.priors, strict=True)
        if prior is None and (block.design or block.parameter.prior_has_time_unit)
    ]
    if from_data:
        raise InputError(
            f"Calibration needs priors that do not depend on the data, but the default priors of "
            f"{', '.join(from_data)} do. Give them priors, such as 'gamma(4, 4)' or 'normal(0, 0.5)'."
        )


def draw_from_prior(structure: Structure, key: Array) -> Array:
    """Of shape (parameters, tries), with NaN for a draw outside its parameter's range."""
    priors = [prior or block.default_prior() for block in structure.blocks for prior in block.priors]
    keys, rows = random.split(key, len(priors)), []
    for k, (prior, allowed) in enumerate(zip(priors, structure.ranges, strict=True)):
        tries = prior.draw(keys[k], (_TRIES,))
        rows.append(jnp.where(allowed.contains(tries), tries, jnp.nan))
    return jnp.stack(rows)


def _rank_block(
    scenario: Scenario, sampler: Sampler, count: int, wide: bool, keys: Array, censoring: schemes.Censoring
) -> Array:
    structure = scenario.structure
    if censoring.setting == "share":
        medians = jnp.nanmedian(draw_from_prior(structure, random.as_key(jnp.zeros(2, jnp.uint32))), axis=1)
        scales = scenario.censoring_scales(structure.unpack(medians), censoring)
    else:
        scales = censoring.scales(jnp.ones((len(structure.margins), 1)), jnp.ones(1))

    def ranks(key: Array) -> Array:
        prior_key, data_key, fit_key = random.split(key, 3)
        tries = draw_from_prior(structure, prior_key)
        truth = jnp.take_along_axis(tries, jnp.isnan(tries).argmin(1, keepdims=True), axis=1)
        data = scenario.draw(data_key, structure.unpack(truth[:, 0]), censoring, scales)
        posterior = Posterior(structure, observe(structure, data), wide)
        chain = sampler.sample(fit_key, posterior, 1).draws[:, 0]
        points = jnp.concatenate([truth, chain[:, np.linspace(0, chain.shape[1] - 1, count).astype(int)]], axis=1)
        total = TotalLikelihood(structure, posterior.sample)
        loglik = jax.vmap(lambda x: total(structure.unpack(x)), 1)(points)
        points = jnp.concatenate([points, loglik[None]])
        return jnp.where(jnp.isfinite(points).all(), (points[:, 1:] < points[:, :1]).sum(1), -1)

    return blocks.over_replicates(ranks, in_turn=sampler.fills_lanes and not wide)(random.as_key(keys))
