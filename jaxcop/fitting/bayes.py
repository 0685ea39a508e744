"""The result of `fit`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.checking import criteria, identification
from jaxcop.core.method import Status
from jaxcop.core.stages import stage
from jaxcop.core.target import as_reported, central_point
from jaxcop.data import Data
from jaxcop.diagnostics import coda, geyer, intervals, rank
from jaxcop.engine.program import compiled, is_brief
from jaxcop.errors import ConvergenceWarning, InputError, check_choice, check_count, check_level
from jaxcop.fitting import targets
from jaxcop.fitting.base import Fit
from jaxcop.model import Model, prior, quantities
from jaxcop.prediction.distribution import Asked, evaluate
from jaxcop.samplers.base import MAX_RHAT, MISSED_MODE, Chains, Sampler, in_proportion
from jaxcop.samplers.sweeps import Sweep
from jaxcop.samplers.two_step import TwoStep

_EXTRAS: dict[str, Callable[[np.ndarray], Any]] = {
    "coda_ess": coda.coda_ess,
    "ess_bulk": rank.ess_bulk,
    "ess_tail": rank.ess_tail,
    "gelman_rubin": lambda draws: coda.gelman_rubin(draws)[0],
}
# Predictions use at most this many draws, evenly spaced.
_PREDICTION_DRAWS = 4000


class _Draws(dict[str, np.ndarray]):
    """The free parameters' draws. A derived quantity's can be looked up too."""

    derived: Mapping[str, np.ndarray]

    def __missing__(self, name: str) -> np.ndarray:
        return self.derived[name]


class BayesFit(Fit):
    """Draws from a posterior. See `Fit` for what all fits offer.

    Attributes:
        draws: For each free parameter, an array of shape (chains, draws).
        derived: The same for each derived quantity.
        priors: Each free parameter's prior, the defaults too.
        acceptance: For each free parameter, the share of steps that moved it.
    """

    _kind = "bayes_fit"

    def __init__(
        self, model: Model | None, data: Data, record: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
    ) -> None:
        super().__init__(model, data, record, tables)
        self._all = {str(k): x.to_numpy().reshape(record["chains"], -1) for k, x in tables["draws"].items()}
        self.draws = _Draws({name: self._all[name] for name in self.parameter_names})
        self.derived = self.draws.derived = {k: x for k, x in self._all.items() if k not in self.draws}
        self.priors: dict[str, str] = record["priors"]
        self.acceptance: dict[str, float] = record["acceptance"]

    @classmethod
    def from_chains(
        cls, model: Model, data: Data, chains: Chains, sampler: Sampler, record: Mapping[str, Any], notes: Sequence[str]
    ) -> "BayesFit":
        """Diagnose a sampler's output. `jc.fit` is the way to make one."""
        structure, points = model.structure_for(data), np.asarray(chains.draws, float)
        rows, free = quantities.of(structure, extras=True), len(points)
        with stage("summarising"), np.errstate(all="ignore"):
            values = (
                targets.likelihood(structure, data).quantities(points.reshape(free, -1)).reshape(-1, *points.shape[1:])
            )
            table = _diagnosed(in_proportion(values, rows.is_logged), rows.names, free)
            status = Status(int(sampler.status(chains, *table[["ess", "rhat"]][:free].to_numpy().T)))
            values = as_reported(values, rows.is_logged)
        messages = [*notes, *_mixing_notes(status, table[:free], sampler, chains)]
        if status == Status.ok:
            messages += identification.dependence_limits(structure.form, dict(zip(rows.names, values, strict=True)))
        full_record = cls._base_record(model, structure) | dict(record)
        full_record |= {
            "status": status.name,
            "warnings": messages,
            "chains": values.shape[1],
            "priors": prior.describe(structure, model.priors),
            "acceptance": dict(zip(structure.names, np.nan_to_num(chains.acceptance).tolist(), strict=True)),
        }
        tables = {
            "draws": pd.DataFrame(values.reshape(len(values), -1).T, columns=list(rows.names)),
            "diagnostics": table,
        }
        if beyond := targets.beyond_range(structure, points.reshape(free, -1)):
            tables["points"] = pd.DataFrame(points.reshape(free, -1).T, columns=list(structure.names))
            full_record["beyond_range"] = beyond
        return cls(model, data, full_record, tables)

    @property
    def estimates(self) -> dict[str, float]:
        return {name: float(draws.mean()) for name, draws in self.draws.items()}

    def summary(self, level: float = 0.95, interval: str = "equal_tailed", extra: Sequence[str] = ()) -> pd.DataFrame:
        """The columns mean, sd, median, lower, upper, ess, iat, rhat and mcse.

        Args:
            level: The interval's probability.
            interval: `"equal_tailed"`, or `"hpd"` for the shortest.
            extra: Further columns, from `coda_ess`, `ess_bulk`, `ess_tail` and `gelman_rubin`.
        """
        level = check_level(level)
        check_choice("interval", interval, ("equal_tailed", "hpd"))
        draws, diagnosed = self._tables["draws"].to_numpy().T, self._tables["diagnostics"]
        with np.errstate(all="ignore"):
            if interval == "hpd":
                lower, upper = np.array([intervals.hpd(x, level) for x in draws]).T
            else:
                lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=1)
            columns = {"mean": draws.mean(1), "sd": draws.std(1, ddof=1), "median": np.median(draws, 1)}
        table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, diagnosed.index).join(diagnosed)
        table["mcse"] = table["sd"] / table["ess"] ** 0.5
        for name in [extra] if isinstance(extra, str) else extra:
            check_choice("extra column", name, _EXTRAS)
            if name == "gelman_rubin" and self.record["chains"] < 2:
                raise InputError("gelman_rubin needs at least 2 chains.")
            with np.errstate(all="ignore"):
                table[name] = [float(_EXTRAS[name](x)) for x in self._all.values()]
        return table

    def criteria(self) -> dict[str, float]:
        """dic, eaic, ebic, lpml, waic and loo. All but lpml are deviances: lower is better.

        With `D` the mean deviance and `q` parameters: `dic = 2 * D - deviance at the means`,
        `eaic = D + 2 * q`, `ebic = D + q * log(n)`, and `lpml` is the sum of the log CPOs.
        """
        terms = self._terms
        if (doubtful := int((terms["pareto_k"] > 0.7).sum())) > 0:
            message = (
                f"{doubtful} of {len(terms)} pairs are so influential (Pareto k over 0.7) that loo, "
                "waic and lpml are imprecise. See influence()."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        totals = criteria.totals(criteria.Terms(*terms.to_numpy().T), len(self.parameter_names))
        return {name: float(value) for name, value in totals.items()}

    def influence(self) -> pd.DataFrame:
        """A row a pair, in the data's order: cpo, kl, calibration and pareto_k.

        `cpo` is the pair's density given the others. `kl` is the Kullback-Leibler divergence of
        the posterior without the pair, and `calibration = (1 + sqrt(1 - exp(-2 * kl))) / 2`.
        Where `pareto_k` is over 0.7 the pair is so influential that these are imprecise.
        """
        kl = (self._terms["mean"] - self._terms["log_cpo"]).clip(lower=0)
        columns = {"cpo": np.exp(self._terms["log_cpo"]), "kl": kl}
        calibration = (1 + np.sqrt(-np.expm1(-2 * kl))) / 2
        return pd.DataFrame(columns | {"calibration": calibration, "pareto_k": self._terms["pareto_k"]})

    def log_likelihood(self) -> np.ndarray:
        """Each pair's log-likelihood at each draw, of shape (chains, draws, pairs)."""
        by_pair = self._likelihood().by_observation(np.asarray, self._matrix)
        return by_pair.T.reshape(self.record["chains"], -1, self.data.n)

    def to_arviz(self) -> Any:
        """The draws and the pointwise log-likelihoods, as ArviZ takes them. Needs the `arviz` extra."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ: install jaxcop's `arviz` extra.") from None
        # ArviZ's names are paths, in which a slash would begin a new group.
        posterior = {name.replace("/", "\N{DIVISION SLASH}"): draws for name, draws in self._all.items()}
        groups = {"posterior": posterior, "log_likelihood": {"lifetimes": self.log_likelihood()}}
        dims = {"lifetimes": ["pair"]}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims)
        return arviz.from_dict(groups, dims=dims)

    @property
    def _matrix(self) -> np.ndarray:
        """The draws as points of the model's target, a column each."""
        if "points" in self._tables:
            return self._tables["points"].to_numpy().T
        return targets.as_points(self._structure, np.stack([draws.ravel() for draws in self.draws.values()]))

    @property
    def _point(self) -> np.ndarray:
        return central_point(self._matrix, self._structure.form.is_logged)

    @property
    def _terms(self) -> pd.DataFrame:
        if "pairs" not in self._tables:
            ess = self._tables["diagnostics"]["ess"].to_numpy()[: len(self.parameter_names)]
            with np.errstate(all="ignore"):
                terms = criteria.terms(self._likelihood(), self._matrix, ess)
            self._tables["pairs"] = pd.DataFrame(terms._asdict()).rename_axis("pair")
        return self._tables["pairs"]

    def _tables_to_save(self) -> dict[str, pd.DataFrame]:
        # Without a user's family the criteria could not be worked out after loading.
        return self._tables | ({"pairs": self._terms} if self.record["model"]["own"] else {})

    def _plausible(self, count: int) -> np.ndarray:
        matrix = self._matrix
        return matrix[:, np.linspace(0, matrix.shape[1] - 1, check_count("draws", count)).astype(int)].T

    def _summarise(self, asked: Asked, inputs: Any, level: float) -> np.ndarray:
        points = self._plausible(min(_PREDICTION_DRAWS, self._matrix.shape[1]))
        work = len(points) * max((len(x) for x in jax.tree.leaves(inputs[0])), default=1) * len(inputs[1])
        is_plain = asked.quantity not in ("quantile", "restricted_mean", "kendall_tau")
        values = compiled(_at_each, asked, is_brief=is_plain and is_brief(work))(points, inputs)
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
        # A quantile may be infinite in a cure model, and then has no mean.
        centre = np.where(np.isfinite(values).all(0), values.mean(0), np.median(values, axis=0))
        return np.stack([centre, *ends])

    def _heading(self) -> list[str]:
        chains, draws = next(iter(self.draws.values())).shape
        asked = self.record["method"].partition("(")[0]
        ran = self.ran if self.ran == asked else f"{asked}, by {self.ran}"
        how = f"{ran}: {chains} chains of {draws} draws; status {self.status}"
        return [f"Posterior of {self._first_line()}", how, *self._range_note()]


def _diagnosed(values: np.ndarray, names: Sequence[str], free: int) -> pd.DataFrame:
    """A derived quantity that is constant has no diagnostics."""
    rows = [
        (np.nan,) * 3 if k >= free and np.ptp(x) == 0 else (*geyer.ess_and_iat(x), rank.rhat(x))
        for k, x in enumerate(values)
    ]
    return pd.DataFrame(np.array(rows, float), pd.Index(names, name="parameter"), ["ess", "iat", "rhat"])


def _mixing_notes(status: Status, table: pd.DataFrame, sampler: Sampler, chains: Chains) -> list[str]:
    if status == Status.failed:
        return ["The sampler failed: the posterior density was not finite at any start."]
    if chains.misses_a_mode:
        return [
            f"The chains have not mixed: {MISSED_MODE}, so the summaries describe only a part of it. "
            "A model that fits badly often has several modes: check its margins. jc.mle finds the highest."
        ]
    faults = [] if chains.is_trusted else ["the sampler saw signs of a region that it missed"]
    if not (table["ess"] >= sampler.min_ess).all():
        faults.append(f"the ESS of {table['ess'].idxmin()} is {table['ess'].min():.0f}, under {sampler.min_ess:g}")
    if (table["rhat"] > MAX_RHAT).any():
        faults.append(f"the R-hat of {table['rhat'].idxmax()} is {table['rhat'].max():.2f}, over {MAX_RHAT}")
    is_sweep = isinstance(sampler.sampler if isinstance(sampler, TwoStep) else sampler, Sweep)
    advice = "Run longer, or use 'auto'." if is_sweep else "Check that the data identify the model."
    return [] if status == Status.ok else [f"The chains have not mixed: {'; '.join(faults)}. {advice}"]


def _at_each(asked: Asked, points: Array, inputs: Any) -> Array:
    return jax.lax.map(lambda point: evaluate(asked, point, inputs), points)
