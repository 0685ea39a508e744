"""The result of `fit`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.core.density import Density, as_points, as_reported, central_point
from jaxcop.core.method import Status
from jaxcop.core.problem import Problem, Specification
from jaxcop.core.stages import stage
from jaxcop.diagnostics import coda, intervals, rank
from jaxcop.engine.hosted import HostedLikelihood
from jaxcop.engine.program import compiled
from jaxcop.errors import ConvergenceWarning, InputError, check_choice, check_count, check_level
from jaxcop.fitting import criteria, evidence, export, weighted
from jaxcop.fitting.base import PREDICTION_DRAWS, Fit
from jaxcop.fitting.mixing import mixing_notes
from jaxcop.fitting.uncertainty import Draws
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.chains import Chains, Report
from jaxcop.saving import descriptions

_EXTRAS: dict[str, Callable[[np.ndarray], Any]] = {
    "coda_ess": coda.coda_ess,
    "ess_bulk": rank.ess_bulk,
    "ess_tail": rank.ess_tail,
    "gelman_rubin": lambda draws: coda.gelman_rubin(draws)[0],
}


class _Draws(dict[str, np.ndarray]):
    """The free parameters' draws. A derived quantity's can be looked up too."""

    derived: Mapping[str, np.ndarray]

    def __missing__(self, name: str) -> np.ndarray:
        return self.derived[name]


class BayesFit(Fit):
    """The result of `jc.fit`: draws from a model's posterior, with their diagnostics.

    Printing it shows the covariates' effects and the parameters. `summary()` gives the posterior as a table, and
    `effects()`, `predict()` and `contrast()` give results in a paper's terms. Look at `status` before you use them.

    Attributes:
        data: The data that were fitted.
        status: `ok`; `not_mixed` if the chains cannot be trusted; or `failed`.
        warnings: What is doubtful about the fit, in plain words.
        parameter_names: The free parameters, in the order of the tables.
        record: How the fit was made: its `method`, `seed` and `precision`, and the `versions` of the libraries.
        draws: For each free parameter, an array of shape (chains, draws).
        derived: The same for each derived quantity.
        priors: Each free parameter's prior, the defaults too.
        acceptance: For each free parameter, the share of steps that moved it.
        sample_stats: What the sampler saw at each draw, as arrays of shape (chains, draws) under ArviZ's names,
            such as `diverging`.
    """

    _kind = "bayes_fit"

    def __init__(self, problem: Problem, record: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        super().__init__(problem, record, tables)
        self._all = {str(k): x.to_numpy().reshape(record["chains"], -1) for k, x in tables["draws"].items()}
        self.draws = _Draws({name: self._all[name] for name in self.parameter_names})
        self.derived = self.draws.derived = {k: x for k, x in self._all.items() if k not in self.draws}
        self.priors: dict[str, str] = record["priors"]
        self.acceptance: dict[str, float] = {k: np.nan if x is None else x for k, x in record["acceptance"].items()}
        stats = tables.get("sample_stats", pd.DataFrame())
        self.sample_stats = {str(k): x.to_numpy().reshape(record["chains"], -1) for k, x in stats.items()}

    @classmethod
    def _of(
        cls, problem: Problem, chains: Chains, sampler: Sampler, record: Mapping[str, object], doubts: Sequence[str]
    ) -> "BayesFit":
        """Diagnose a sampler's output."""
        rows, points = problem.quantities(correlations=True), np.asarray(chains.draws, float)
        likelihood = HostedLikelihood(problem.likelihood(correlations=True), problem.work)
        columns = points.reshape(rows.free, -1)
        with stage("summarising"), np.errstate(all="ignore"):
            # With nothing to derive, nothing is compiled.
            report = Report(np.asarray if len(rows.names) == rows.free else likelihood.quantities, rows.is_logged)
            values, names, tables = np.asarray(report.values(points)), pd.Index(rows.names, name="parameter"), {}
            if chains.weighted is not None:
                tables = weighted.tables(chains.weighted[0], rows.free, report, names)
                chains = chains._replace(weighted=(chains.weighted[0], weighted.estimates(tables)))
            mixing, code = sampler.judge(chains, values, rows.is_logged, rank.rhat)
            table, status = pd.DataFrame(mixing._asdict(), names), Status(int(code))
            # A derived quantity that is constant has no diagnostics.
            table.loc[(np.arange(len(values)) >= rows.free) & (np.ptp(values, (1, 2)) == 0)] = np.nan
            values = as_reported(values, rows.is_logged)
        messages = [*doubts, *mixing_notes(status, table[: rows.free], sampler, chains)]
        if status == Status.ok:
            messages += problem.doubts_about(dict(zip(rows.names, values, strict=True)))
        if status != Status.failed and sampler.is_two_step:
            messages += problem.doubts_about_first_step(likelihood)
        elif status != Status.failed:
            checks, more = problem.cross_checks(likelihood, None)
            tables, messages = tables | checks, messages + more
        full_record = cls._base_record(problem, likelihood, columns) | dict(record)
        rates = [None] * rows.free if chains.weighted else np.nan_to_num(chains.acceptance).tolist()
        full_record |= {
            "status": status.name,
            "warnings": messages,
            "chains": values.shape[1],
            "evaluations": float(chains.evaluations) if np.isfinite(chains.evaluations) else None,
            "priors": problem.prior_words(),
            "acceptance": dict(zip(problem.names, rates, strict=True)),
        }
        if defaults := problem.default_priors():
            full_record["default_priors"] = defaults
        tables |= {
            "draws": pd.DataFrame(values.reshape(len(values), -1).T, columns=list(rows.names)),
            "diagnostics": table,
        }
        if chains.stats:
            tables["sample_stats"] = pd.DataFrame({name: np.ravel(x) for name, x in chains.stats.items()})
        if "beyond_range" in full_record:
            tables["points"] = pd.DataFrame(columns.T, columns=list(problem.names))
        return cls(problem, full_record, tables)

    @classmethod
    def _load(cls, manifest: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], families: Sequence[object]) -> Self:
        """The first releases' files may leave the order of the observations in doubt.

        Their `pairs` table has a row for each in the right order, so it is computed again for both readings.
        """
        load, codec = super()._load, descriptions.codec_for(manifest["record"]["model"])
        fit = load(manifest, tables, families)
        other = codec.other_reading(tables["data"]) if "pairs" in tables and fit._problem.has_code else None
        if other is None:
            return fit
        rest = {name: table for name, table in tables.items() if name != "pairs"}
        as_read, as_other = (load(manifest, x, families).influence()["kl"] for x in (rest, rest | {"data": other}))
        is_other = (fit.influence()["kl"] - as_other).abs().sum() < (fit.influence()["kl"] - as_read).abs().sum()
        return load(manifest, {**tables, "data": other}, families) if is_other else fit

    @property
    def estimates(self) -> dict[str, float]:
        if self._is_resampled:
            return dict(zip(self.parameter_names, weighted.estimates(self._tables).mean.tolist(), strict=False))
        return {name: float(draws.mean()) for name, draws in self.draws.items()}

    def summary(self, level: float = 0.95, interval: str = "equal_tailed", extra: Sequence[str] = ()) -> pd.DataFrame:
        """The columns mean, sd, median, lower, upper, ess, iat, rhat and mcse.

        Of `qmc`, `ess` is the least of the mean's and the tails', and the columns about a chain's order are blank.

        Args:
            level: The interval's probability.
            interval: `"equal_tailed"`, or `"hpd"` for the shortest.
            extra: Further columns, from `coda_ess`, `ess_bulk`, `ess_tail` and `gelman_rubin`.
        """
        level = check_level(level)
        check_choice("interval", interval, intervals.INTERVALS)
        draws, diagnosed = self._tables["draws"].to_numpy().T, self._tables["diagnostics"]
        with np.errstate(all="ignore"):
            mean, sd, lower, upper = np.transpose([intervals.summarise(x, "mean", interval, level) for x in draws])
            columns = {"mean": mean, "sd": sd, "median": np.median(draws, 1)}
        table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, diagnosed.index).join(diagnosed)
        table["mcse"] = table["sd"] / table["ess"] ** 0.5
        extras = [extra] if isinstance(extra, str) else extra
        for name in extras:
            check_choice("extra column", name, _EXTRAS)
        if self._is_resampled:
            return weighted.summary(self._tables, table, level, interval, extras)
        for name in extras:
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
        if (doubtful := int((terms["pareto_k"] > 0.7).sum())) > 0 and not self._problem.is_summed:
            message = (
                f"{doubtful} of {len(terms)} {self._problem.unit} are so influential (Pareto k over 0.7) that loo, "
                "waic and lpml are imprecise. See influence()."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        totals = criteria.totals(criteria.Terms(*terms.to_numpy().T), self._dimension, self._problem.weights)
        return self._with_blanks({name: float(value) for name, value in totals.items()})

    def log_evidence(self) -> pd.Series:
        """The log marginal likelihood, `log of the integral of likelihood * prior`, as `estimate` and `mcse`.

        It is found by bridge sampling from the draws, and `mcse` is its Monte Carlo standard error. The difference
        between two models' is the log of their Bayes factor. It depends on how wide the priors are, however much
        data there are, so there is a warning if it rests on default ones. Under an improper prior it has no meaning.
        """
        return evidence.of_fit(self)

    def influence(self) -> pd.DataFrame:
        """A row a pair, in the data's order: cpo, kl, calibration and pareto_k.

        `cpo` is the pair's density given the others. `kl` is the Kullback-Leibler divergence of
        the posterior without the pair, or without one of its weight's copies, and
        `calibration = (1 + sqrt(1 - exp(-2 * kl))) / 2`.
        Where `pareto_k` is over 0.7 the pair is so influential that these are imprecise.
        """
        self._check_pointwise("influence")
        kl = (self._terms["mean"] - self._terms["log_cpo"]).clip(lower=0)
        columns = {"cpo": np.exp(self._terms["log_cpo"]), "kl": kl}
        calibration = (1 + np.sqrt(-np.expm1(-2 * kl))) / 2
        return pd.DataFrame(columns | {"calibration": calibration, "pareto_k": self._terms["pareto_k"]})

    def log_likelihood(self) -> np.ndarray:
        """Each pair's log-likelihood at each draw, of shape (chains, draws, pairs), as if its weight were 1."""
        by_pair = self._likelihood().by_observation(np.asarray, self._matrix)
        return by_pair.T.reshape(self.record["chains"], -1, len(by_pair))

    def to_arviz(self, arrays: bool = False) -> Any:
        """The draws, `sample_stats`, the pointwise log-likelihoods and the log-prior. Needs the `arviz` extra.

        A parameter called `chain` or `draw`, as ArviZ's dimensions are, becomes `chain_` or `draw_`.

        Args:
            arrays: Make one variable of rows such as `w[0,0]`, `w[0,1]`, ..., or of a formula's coefficients.
        """
        terms = self.log_likelihood()
        log_prior = self._log_prior().reshape(terms.shape[:2])
        return export.to_arviz(self._problem, self._all, terms, log_prior, self.sample_stats, arrays)

    def _log_prior(self) -> np.ndarray:
        """At each draw, as a density on the scale of the tables."""
        posterior = self._problem.posterior(self._problem.prior_arguments())
        return (
            np.asarray(compiled(_log_priors, quickly=True)(posterior, self._matrix))
            + self._problem.log_prior_constant()
        )

    @property
    def _matrix(self) -> np.ndarray:
        """The draws as points of the model's density, a column each."""
        if "points" in self._tables:
            return self._tables["points"].to_numpy().T
        return as_points(np.stack([draws.ravel() for draws in self.draws.values()]), self._problem.is_logged)

    @property
    def _point(self) -> np.ndarray:
        return central_point(self._matrix, self._problem.is_logged)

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
        chosen = np.linspace(0, matrix.shape[1] - 1, check_count("draws", count)).astype(int)
        return matrix[:, chosen].T

    @property
    def _is_resampled(self) -> bool:
        """Whether the draws were resampled from weighted points, and so are no chains."""
        return "weights" in self._tables

    def _uncertainty(self, draws: int = PREDICTION_DRAWS) -> Draws:
        return Draws(self._plausible(min(draws, self._matrix.shape[1])))

    def _refitted(self, model: Specification) -> "BayesFit":
        from jaxcop.fitting.running import fit

        # A user's own sampler is not kept with its result.
        sampler = "two_step_" * self.record["method"].startswith("two_step_") + "auto"
        sampler = sampler if "code=own" in self.record["method"] else self.record["method"]
        return fit(model, self.data, sampler, self.record["chains"], self.record["seed"])

    def _for_hypotheses(self) -> tuple[dict[str, np.ndarray], Draws]:
        return {name: x.ravel() for name, x in self._all.items()}, Draws(self._tables["draws"].to_numpy())

    def _ratios(self, names: pd.Series, level: float) -> pd.DataFrame:
        table = self.summary(level).rename(columns={"mean": "estimate"}).loc[names.index]
        return table[["estimate", "lower", "upper"]].assign(
            p_above_one=[(self._all[x] > 1).mean() for x in names.index]
        )

    def _heading(self) -> list[str]:
        chains, draws = next(iter(self.draws.values())).shape
        asked = self.record["method"].partition("(")[0]
        ran = self.ran if self.ran == asked else f"{asked}, by {self.ran}"
        how = f"{ran}: {chains} chains of {draws} draws; status {self.status}"
        return [f"Posterior of {self._first_line()}", how, *self._defaults_note(), *self._range_note()]

    def _defaults_note(self) -> list[str]:
        """A line for the heading, if the user left some priors to a default that knows nothing of the data."""
        by_prior: dict[str, list[str]] = {}
        for name, prior in self.record.get("default_priors", {}).items():
            by_prior.setdefault(prior, []).append(name)
        listed = "; ".join(f"{', '.join(names)} ~ {prior}" for prior, names in by_prior.items())
        return [f"Default priors: {listed}"] if listed else []


def _log_priors(posterior: Density, points: Array) -> Array:
    return jax.vmap(posterior.log_prior, 1)(points)
