"""The result of `mle`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcop.core.density import as_points, as_reported
from jaxcop.core.drivers import Tensor
from jaxcop.core.method import Status
from jaxcop.core.parameters import Range
from jaxcop.core.problem import Problem, Specification
from jaxcop.engine.hosted import HostedLikelihood
from jaxcop.errors import ConvergenceWarning, InputError, check_choice, check_count, check_level
from jaxcop.fitting import criteria, resampling
from jaxcop.fitting.base import PREDICTION_DRAWS, Fit
from jaxcop.fitting.uncertainty import DeltaMethod
from jaxcop.optimise import intervals
from jaxcop.optimise.mle import INTERVALS, MLE, Maximum
from jaxcop.optimise.profile import profile


class MLEFit(Fit):
    """The result of `jc.mle`: a model at the maximum of its likelihood, with standard errors.

    Printing it shows the covariates' effects and the parameters. `summary()` gives the estimates as a table, and
    `effects()`, `predict()` and `contrast()` give results in a paper's terms. Look at `status` before you use them.

    Attributes:
        data: The data that were fitted.
        status: `ok`; `boundary` at an end of a range; `no_maximum` if the likelihood is flat or keeps rising; or
            `failed`.
        warnings: What is doubtful about the fit, in plain words.
        parameter_names: The free parameters, in the order of the tables.
        record: How the fit was made: its `method`, and the `versions` of the libraries.
    """

    _kind = "mle_fit"

    @classmethod
    def _of(
        cls,
        problem: Problem,
        density: HostedLikelihood,
        maximum: Maximum,
        record: Mapping[str, object],
        doubts: Sequence[str],
    ) -> "MLEFit":
        """Tabulate a likelihood's maximum."""
        rows, free, status = problem.quantities(correlations=True), list(problem.names), Status(int(maximum.status))
        point, gradients = maximum.estimates[: rows.free], maximum.gradients[:, : rows.free]
        value, se = intervals.reported(rows, maximum.estimates, maximum.se)
        lower, upper = intervals.wald(density, rows, maximum.estimates, maximum.se, 0.95, on_link=True)
        columns = {"estimate": value, "se": se, "lower": lower, "upper": upper}
        summary = pd.DataFrame(columns, pd.Index(rows.names, name="parameter"))
        covariance, scales = (
            gradients.T @ maximum.covariance @ gradients,
            np.where(rows.is_logged, value, 1.0)[: rows.free],
        )
        tables = {
            "summary": summary,
            "covariance": pd.DataFrame(scales * covariance * scales[:, None], free, free),
            # Where profile searches start: the maximum and its covariance in the search's coordinates.
            "search": _beside(maximum.position, maximum.covariance),
            "loglik": pd.DataFrame({"loglik": [float(maximum.loglik)]}),
        }
        if problem.is_partial and maximum.influence is not None:
            # A prediction's error needs them, beside each observation's influence on the baseline.
            tables["influence"] = pd.DataFrame(maximum.influence @ gradients, columns=free)
        full_record = cls._base_record(problem, density, point[:, None]) | dict(record)
        messages = [*doubts, *_status_notes(status, problem, maximum, summary)]
        if status <= Status.boundary and not record["two_step"]:
            checks, more = problem.cross_checks(density, np.asarray(maximum.position))
            tables, messages = tables | checks, messages + more
        full_record |= {"status": status.name, "warnings": messages}
        if "beyond_range" in full_record:
            tables["point"] = _beside(point, covariance)
        return cls(problem, full_record, tables)

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood. Under Cox margins it is the partial one, plus the copula's part."""
        return float(self._tables["loglik"].to_numpy()[0, 0])

    @property
    def aic(self) -> float:
        """Akaike's information criterion, `-2 * loglik + 2 * q`, for `q` free parameters."""
        return self._penalised()["aic"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, `-2 * loglik + q * log(n)`, for `q` free parameters and `n`
        observations.
        """
        return self.criteria()["bic"]

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimated covariance of the free parameters, on the reported scale."""
        return self._tables["covariance"].copy()

    @property
    def estimates(self) -> dict[str, float]:
        return {name: float(self._tables["summary"]["estimate"][name]) for name in self.parameter_names}

    def criteria(self) -> dict[str, float]:
        """The information criteria `aic` and `bic`, by name. Of two models of the same data, the lower is better."""
        return self._with_blanks(self._penalised())

    def _penalised(self) -> dict[str, float]:
        if self.record.get("partial"):
            raise InputError(
                "A Cox margin has a partial likelihood, which gives no AIC or BIC to set beside other models'. Test "
                "terms with hypothesis() or jc.likelihood_ratio, or compare fits of the margin 'piecewise(pieces=20)'."
            )
        return criteria.penalised(self.loglik, self._dimension, self._problem.observations)

    def summary(self, level: float = 0.95, interval: str = "link") -> pd.DataFrame:
        """The columns estimate, se, lower and upper.

        Args:
            level: The interval's confidence.
            interval: `"link"` for Wald intervals on the link scale, `"natural"` for the estimate
                plus and minus a multiple of `se`, or `"profile"` for profile likelihood. At a
                boundary a Wald interval is the natural one, cut to the parameter's range.
        """
        level, table = check_level(level), self._tables["summary"].copy()
        check_choice("interval", interval, INTERVALS)
        if interval == "profile":
            if self.record["two_step"] or self.record.get("robust") or self.status not in ("ok", "boundary"):
                raise InputError("Profile intervals need a one-step fit, without robust=True, that has a maximum.")
        elif (level, interval) == (0.95, "link"):
            return table
        rows, table = self._problem.quantities(correlations=True), self._current_summary()
        with np.errstate(all="ignore"):
            if interval == "profile":
                # Each end takes about twenty gradients of each of a few searches.
                density = self._likelihood(gradients=80 * len(table))
                ends = profile(density, rows, *self._search, self.loglik, level)
            else:
                value, se = table[["estimate", "se"]].to_numpy(copy=True).T
                value[: rows.free], se[: rows.free] = self._point, np.sqrt(np.diag(self._point_covariance))
                ends = intervals.wald(self._likelihood(), rows, value, se, level, interval == "link")
        table["lower"], table["upper"] = ends
        return table

    @np.errstate(all="ignore")
    def bootstrap(
        self, replicates: int = 1000, seed: int = 0, *, level: float = 0.95, progress: bool | None = None
    ) -> pd.DataFrame:
        """A table like `summary()`, from refits of resampled pairs or clusters (Efron, 1979).

        `se` is the refits' standard deviation, and `lower` and `upper` are their percentiles. `failed`
        counts the refits that found no maximum and are left out. A two-step fit repeats both steps.
        """
        self._check_pointwise("The bootstrap")
        if self.status not in ("ok", "boundary"):
            raise InputError(f"The bootstrap needs a fit that has a maximum, but the status is {self.status}.")
        method, position = MLE(two_step=self.record["two_step"]), self._search[0]
        replicates, level = check_count("replicates", replicates, 2), check_level(level)
        density = self._problem.likelihood(correlations=True).starting_at(position)
        values = resampling.refits(density, method, replicates, check_count("seed", seed, 0), progress)
        values = as_reported(values.T, self._problem.quantities(correlations=True).is_logged)
        if (failed := replicates - values.shape[1]) > 0.05 * replicates:
            message = f"{failed} of {replicates} refits found no maximum, so the bootstrap may understate the spread."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        table = self._current_summary()
        spread = pd.DataFrame(values.T, columns=table.index)
        ends = {"lower": spread.quantile((1 - level) / 2), "upper": spread.quantile((1 + level) / 2)}
        return table.assign(se=spread.std(), **ends, failed=failed)

    def _current_summary(self) -> pd.DataFrame:
        """An earlier release may have saved a ratio that has no meaning, which is not computed again."""
        return self._tables["summary"].loc[list(self._problem.quantities(correlations=True).names)].copy()

    @property
    def _search(self) -> tuple[np.ndarray, np.ndarray]:
        """The maximum and its covariance, in the coordinates of the search."""
        search = self._tables["search"].to_numpy()
        return search[:, 0], search[:, 1:]

    @property
    def _point(self) -> np.ndarray:
        if "point" in self._tables:
            return self._tables["point"].to_numpy()[:, 0]
        return as_points(np.array([*self.estimates.values()])[:, None], self._problem.is_logged)[:, 0]

    @property
    def _point_covariance(self) -> np.ndarray:
        if "point" in self._tables:
            return self._tables["point"].to_numpy()[:, 1:]
        scales = np.where(self._problem.is_logged, [*self.estimates.values()], 1.0)
        return self.covariance.to_numpy() / scales / scales[:, None]

    def _plausible(self, count: int) -> np.ndarray:
        return np.tile(self._point, (check_count("draws", count), 1))

    def _uncertainty(self, draws: int = PREDICTION_DRAWS) -> DeltaMethod:
        rows = self._problem.quantities()
        ranges = [
            Range() if is_logged else x for x, is_logged in zip(rows.ranges, self._problem.is_logged, strict=False)
        ]
        with np.errstate(all="ignore"):
            delta = DeltaMethod.around(self._point, self._point_covariance, ranges)
        return replace(delta, influence=self._tables["influence"].to_numpy()) if "influence" in self._tables else delta

    def _refitted(self, model: Specification) -> "MLEFit":
        from jaxcop.fitting.running import mle

        return mle(model, self.data, two_step=self.record["two_step"], robust=self.record.get("robust", False))

    def _for_hypotheses(self) -> tuple[dict[str, np.ndarray], DeltaMethod]:
        rows, delta = self._problem.quantities(correlations=True), self._uncertainty()
        with np.errstate(all="ignore"):
            values = as_reported(self._likelihood().quantities(delta.points.T), rows.is_logged)
        return dict(zip(rows.names, values, strict=True)), delta

    def _ratios(self, names: pd.Series, level: float) -> pd.DataFrame:
        from scipy.special import ndtr

        table, columns = self.summary(level), ["estimate", "lower", "upper"]
        ratios, coefficients = table.loc[names.index, columns], table.loc[names].set_axis(names.index)
        with np.errstate(all="ignore"):
            # The delta method overflows long before the exponentials of a coefficient's ends do.
            exponentials = np.exp(coefficients[columns])
        is_exponential = np.isclose(ratios["estimate"], exponentials["estimate"], 1e-12, 0)
        ratios[is_exponential] = exponentials[is_exponential]
        return ratios.assign(p_value=2 * ndtr(-abs(coefficients["estimate"] / coefficients["se"])))

    def _heading(self) -> list[str]:
        how = "Two-step fit" if self.record["two_step"] else "Maximum likelihood fit"
        figures = f"log-likelihood {self.loglik:.3f}"
        if self.record.get("partial"):
            figures = f"partial {figures}"
        else:
            figures += f", AIC {self.aic:.2f}" + ("" if self._problem.is_summed else f", BIC {self.bic:.2f}")
        figures += "; robust errors" * bool(self.record.get("robust"))
        return [f"{how} of {self._first_line()}", f"{figures}; status {self.status}", *self._range_note()]


def _beside(vector: Tensor, matrix: Tensor) -> pd.DataFrame:
    return pd.DataFrame(np.column_stack([vector, matrix])).rename(columns=str)


def _status_notes(status: Status, problem: Problem, maximum: Maximum, summary: pd.DataFrame) -> list[str]:
    if status == Status.failed:
        return ["The search for a maximum failed, so the estimates mean nothing."]
    if status == Status.no_maximum and (ends := problem.open_ends_at(np.asarray(maximum.estimates))):
        return [
            f"The likelihood has no maximum within the parameters' ranges: it is highest towards {', '.join(ends)}, "
            "which the range leaves out. If that value is possible, include it by Parameter(..., closed=...). "
            "Otherwise simplify the model, or use jc.fit with informative priors."
        ]
    if status == Status.no_maximum:
        loose = problem.loosest(np.asarray(maximum.covariance))
        return [
            f"The likelihood has no finite maximum, or is flat: the data do not pin down {' or '.join(loose)}. "
            "Simplify the model, or use jc.fit with informative priors."
        ]
    if status != Status.boundary:
        return []
    estimates = {str(name): np.array([value]) for name, value in summary["estimate"][: len(problem.names)].items()}
    ranges = dict(zip(problem.names, problem.quantities().ranges, strict=False))
    at_ends = [f"{k} = {x[0]:g}" for k, x in estimates.items() if x[0] in (ranges[k].lower, ranges[k].upper)]
    at_ends += problem.edges_at(np.asarray(maximum.position))
    note = f"The maximum lies on the boundary, at {', '.join(at_ends)}, where Wald intervals are only a guide."
    return [" ".join([note, *problem.doubts_about(estimates)])]
