"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018)."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcop import display
from jaxcop.core import random
from jaxcop.core.density import Likelihood
from jaxcop.core.drivers import Tensor, barrier, namespace
from jaxcop.core.population import Censoring, Population, Scheme
from jaxcop.core.problem import Specification
from jaxcop.engine import batches, hardware, pool
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError, check_count, check_level
from jaxcop.fitting import methods
from jaxcop.samplers import Sampler
from jaxcop.study.fallback import Handover, redone
from jaxcop.study.simulating import population_of

_BINS = 10
_LEVEL = 0.01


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

    def ecdf(self, level: float = 0.99) -> pd.DataFrame:
        """For each share of the ranks' range, how far each column's ECDF lies above the uniform one.

        A column of uniform ranks stays between `lower` and `upper`, at every share at once, with the
        chance `level` (Säilynoja, Bürkner and Vehtari, 2022).
        """
        from scipy.stats import binom

        count, cells = len(self.ranks), self.draws + 1
        shares = np.arange(1, cells) / cells
        uniform = np.random.default_rng(0).multinomial(count, np.full(cells, 1 / cells), 4000).cumsum(1)[:, :-1]
        tails = np.minimum(binom.cdf(uniform, count, shares), binom.sf(uniform - 1, count, shares))
        least = np.quantile(tails.min(1), 1 - check_level(level))
        counts = {name: np.bincount(x, minlength=cells).cumsum()[:-1] for name, x in self.ranks.items()}
        counts |= {"lower": binom.ppf(least, count, shares), "upper": binom.isf(least, count, shares)}
        return (pd.DataFrame(counts, pd.Index(shares, name="share")) / count).sub(shares, axis=0)

    def summary(self) -> pd.DataFrame:
        """A chi-squared test of uniformity for each column. Together they have a level of 1%."""
        from scipy.stats import chisquare

        statistic, p_value = chisquare(self.counts().to_numpy())
        columns = {"chi_squared": statistic, "p_value": p_value, "passed": p_value > _LEVEL / p_value.size}
        return pd.DataFrame(columns, self.ranks.columns.rename("parameter"))

    @property
    def passed(self) -> bool:
        """Whether the ranks are as uniform as chance allows. An exact sampler fails once in a hundred."""
        return bool(self.summary()["passed"].all())

    def __repr__(self) -> str:
        heading = f"Calibration {'passed' if self.passed else 'FAILED'}: {len(self.ranks)} replicates"
        return f"{heading}, {self.failed} left out\n\n{display.text(self.summary())}"


def calibrate(
    model: Specification,
    sampler: Sampler | str = "auto",
    n: int = 50,
    censoring: Censoring = 0.0,
    replicates: int = 500,
    seed: int = 0,
    *,
    draws: int = 99,
    covariates: object = None,
    entry: object = None,
    progress: bool | None = None,
    chains: int = 1,
    terminal: int | str | None = None,
    cluster_size: object = None,
) -> Calibration:
    """Draw true values from the prior, simulate, fit, and rank the truth among the draws.

    Args:
        model: Its priors must not depend on the data, so rates and coefficients need their own.
            A `Target` needs `simulate`, and beside a `log_prior` also `draw_prior`.
        censoring: A share is solved for once, at the prior's medians. Solving it for each true
            value would make the censoring informative.
        draws: How many of a fit's draws, evenly spaced over its `chains`, to rank among: 9, 19, 29, ...
        covariates, entry, terminal, cluster_size: As in `jc.simulate`.
    """
    settings = {"covariates": covariates, "entry": entry, "terminal": terminal, "cluster_size": cluster_size}
    population, method = population_of(model, n, **settings), methods.resolve(sampler, "sampler")
    if not isinstance(method, Sampler):
        raise InputError(f"Calibration needs a sampler, not {method.name!r}.")
    replicates, seed = check_count("replicates", replicates, 5 * _BINS), check_count("seed", seed, 0)
    kept = check_count("chains", chains) * method.kept(chains)
    if (check_count("draws", draws) + 1) % _BINS or draws > kept:
        raise InputError(f"draws must be one of 9, 19, 29, ..., and at most {kept}, not {draws}.")
    problem, scheme = population.problem, population.scheme(censoring)
    method.check_applies(problem)
    method, priors = method.snapshot(problem.dimension, chains), (problem.prior_arguments(), problem.prior_laws())
    wide = hardware.is_wide(hardware.devices()[0])
    size = batches.size(
        population.rows, population.row_width, 8.0 * len(problem.names) * kept, method, replicates, hardware.cores()
    )

    first = method.for_size(problem.dimension)
    program = compiled(_rank_batch, population, first.with_settings(None), int(chains), int(draws), wide)

    def rank(numbers: range) -> np.ndarray:
        keys = batches.keys(["calibrate", seed], numbers)
        found, truths, handover = program(keys, scheme, *priors, first.traced_settings)
        ranks = np.array(found)
        for row in np.flatnonzero((ranks >= 0).all(1)).tolist():
            if again := handover and redone(first, handover.row(row), population, problem, chains, wide):
                ranks[row] = _ranks(again.likelihood, truths[row], again.chains.draws, draws)
        return ranks

    ranks = pool.over_batches("Calibration", rank, replicates, size, progress)
    usable = ranks[(ranks >= 0).all(1)]
    if len(usable) < 0.9 * replicates:
        raise InputError(
            f"Only {len(usable)} of {replicates} data sets from the prior could be fitted. Narrow the "
            "priors; a cure model also needs censoring with a fixed end, such as 'type1(time=10)'."
        )
    table = pd.DataFrame(usable, columns=[*problem.names, "log_likelihood"])
    return Calibration(table.rename_axis("replicate"), int(draws), replicates - len(usable))


def _rank_batch(
    population: Population,
    sampler: Sampler,
    chains: int,
    count: int,
    wide: bool,
    keys: Array,
    censoring: Scheme,
    priors: object,
    laws: object,
    settings: Mapping[str, object] | None,
) -> tuple[Tensor, Array, Handover | None]:
    """For each key: the ranks, the true point, and what a fallback would need."""
    problem = population.problem
    medians = jnp.nanmedian(problem.prior_draws(laws, random.as_key(jnp.zeros(2, jnp.uint32))), axis=1)
    solved = population.solve(medians, censoring)

    def ranks(key: Array) -> tuple[Tensor, Array, Handover | None]:
        prior_key, data_key, fit_key = random.split(key, 3)
        tries = problem.prior_draws(laws, prior_key)
        truth = jnp.take_along_axis(tries, jnp.isnan(tries).argmin(1, keepdims=True), axis=1)
        data = barrier(population.draw(data_key, truth[:, 0], censoring, solved))
        result = sampler.with_settings(settings).sample(fit_key, problem.given(data).posterior(priors, wide), chains)
        point = jnp.where(problem.is_logged[:, None], jnp.log(truth), truth)
        status = sampler.judge(result, result.draws, problem.is_logged)[1]
        found = _ranks(problem.given(data).likelihood(), point, result.draws, count)
        return found, point, Handover.of(sampler, data, fit_key, result, status)

    return batches.over_replicates(ranks, in_turn=sampler.fills_lanes and not wide)(random.as_key(keys))


def _ranks(likelihood: Likelihood, truth: Tensor, draws: Tensor, count: int) -> Tensor:
    """Of a true point, a column, among `count` evenly spaced draws. They are -1 if anything is not finite."""
    xp, pooled = namespace(draws), draws.reshape(len(truth), -1)
    if pooled.shape[1] < count:
        raise InputError(f"The sampler keeps {pooled.shape[1]} draws, but {count} are to be ranked among.")
    points = xp.concatenate([truth, pooled[:, np.linspace(0, pooled.shape[1] - 1, count).astype(int)]], axis=1)
    total = likelihood.by_observation(xp.asarray, points).sum(0)
    points = xp.concatenate([points, total[None]])
    return xp.where(xp.isfinite(points).all(), (points[:, 1:] < points[:, :1]).sum(1), -1)
