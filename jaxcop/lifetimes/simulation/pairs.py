"""Simulated pairs, and single lifetimes."""

import jax.numpy as jnp
from jax import Array

from jaxcop.core import random
from jaxcop.core.population import Truth
from jaxcop.data import Covariate, Data
from jaxcop.lifetimes.form import Values
from jaxcop.lifetimes.problem import LifetimeProblem
from jaxcop.lifetimes.simulation import precision
from jaxcop.lifetimes.simulation.censoring import Censoring, Record
from jaxcop.lifetimes.simulation.population import LifetimePopulation, Subjects, TrueLifetimes, redrawn


class Pairs(LifetimePopulation):
    """`n` independent pairs, or single lifetimes if the model has no copula."""

    def suits_float32(self, fitted: LifetimeProblem, censoring: Censoring, truth: Truth) -> bool:
        assert isinstance(truth, TrueLifetimes)
        is_plain = self.entry is None and self.terminal is None and not self.covariates.switches
        structures = fitted.structure, self.structure
        return is_plain and precision.suits_float32(
            structures, self.example_covariates, self.n, censoring, truth.values, truth.log_time_reach
        )

    def draw(self, key: Array, truth: Array, censoring: Censoring, solved: Array) -> Data:
        life_key, censoring_key = random.split(key)
        lifetimes, entry, covariates = self._seen_subjects(life_key, self.structure.values(truth))
        record = censoring.apply(censoring_key, self.censored(lifetimes - entry), solved)
        if self.terminal:
            # Both members are followed until the terminal one's record ends.
            end = record.time[0 if self.terminal == "both" else self.terminal - 1]
            record = Record(jnp.minimum(lifetimes - entry, end), lifetimes - entry <= end)
        arrays = {"time": entry + record.time, "event": record.event.astype(int)}
        if record.upper is not None:
            arrays["upper"] = entry + record.upper
        if self.entry is not None:
            arrays["entry"] = entry
        is_paired = self.model.copula is not None
        data = Data.unchecked(
            covariates, terminal=self.terminal, **{k: x.T if is_paired else x[0] for k, x in arrays.items()}
        )
        return self._as_spells(data, entry) if self.outliers is None else self.outliers.apply(data)

    def _covariates(self, key: Array, n: int) -> dict[str, Covariate]:
        return self.covariates.draw(key, n)

    def _seen_subjects(self, key: Array, values: Values) -> Subjects:
        def attempt(key: Array) -> Subjects:
            exponentials = random.to_exponential(jnp.asarray(random.bits(key, (2, self.n), stream=1)))
            return self._subjects(key, values, exponentials, is_joint=True)

        return attempt(key) if self.entry is None else redrawn(attempt, key, lambda x: x.is_seen)
