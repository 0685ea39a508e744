"""A user's families and priors are known by what they do."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc

EXPONENTIAL = jc.Model(None, "exponential")


Y = np.random.default_rng(0).normal(size=100)


def test_families_with_different_tables_do_not_share_a_program():

    class Excess(jc.Margin):
        parameters = {"rate": jc.Parameter(0, time_power=1)}

        def __init__(self, life_table):
            self.life_table = life_table

        def log_cumulative_hazard(self, log_t, params):
            t, ages = jnp.exp(log_t), np.linspace(0, 10, 100)
            return jnp.log(params["rate"] * t + jnp.interp(t, ages, np.cumsum(np.asarray(self.life_table)) * ages[1]))

    data = jc.Data(np.random.default_rng(0).exponential(size=200) + 0.2, np.ones(200))
    low, high = pd.Series([0.01] * 100), pd.Series([0.01] * 5 + [0.4] * 90 + [0.01] * 5)
    _, found, expected = (jc.mle(jc.Model(None, Excess(x)), data).estimates for x in (low, high, high.tolist()))
    assert found == pytest.approx(expected)


def test_a_prior_of_ones_own_is_known_by_its_values():

    class Falling(jc.priors.Prior):
        support = jc.Parameter(0)

        def __init__(self, rate):
            self.rate = rate

        def log_density(self, x):
            return jnp.log(self.rate) - self.rate * x

        def draw(self, key, shape):
            return jax.random.exponential(key, shape) / self.rate

    data = jc.Data(np.exp(Y[:20]), np.ones(20))
    for rate in (0.01, 100.0):
        found = jc.fit(EXPONENTIAL.replace(priors={"rate": Falling(rate)}), data).estimates["rate"]
        assert found == pytest.approx(21 / (rate + data.time.sum()), rel=0.03)


def test_a_subclass_of_a_built_in_margin_is_not_fitted_as_its_parent():

    class Flatter(jc.margins.Weibull):
        def log_cumulative_hazard(self, log_t, params):
            return jnp.log(jnp.log1p(jnp.exp(super().log_cumulative_hazard(log_t, params))))

    time = np.random.default_rng(0).weibull(2, 100)
    best = jc.mle(jc.Model(None, Flatter()), jc.Data(time, np.ones(100)))
    shape, rate = best.estimates["shape"], best.estimates["rate"]
    assert best.loglik == pytest.approx(
        np.sum(np.log(rate * shape * time ** (shape - 1) / (1 + rate * time**shape) ** 2))
    )


def test_a_subclass_of_a_built_in_copula_loses_its_closed_forms(x64):
    class Halved(jc.copulas.Clayton):
        def log_cdf(self, log_u, log_v, params):
            return super().log_cdf(log_u, log_v, {"dependence": params["dependence"] / 2})

    point, clayton = (jnp.array(-0.3), jnp.array(-1.2), 1, 1), jc.copulas.Clayton()
    assert Halved().log_partial(*point, {"dependence": 4}) == pytest.approx(
        clayton.log_partial(*point, {"dependence": 2})
    )
    assert Halved().kendall_tau({"dependence": 4}) == pytest.approx(0.5, abs=1e-5)
    with pytest.raises(jc.InputError, match="clustered=True cannot"):
        jc.Model(Halved(), "weibull", clustered=True)


def test_a_subclass_that_only_declares_its_parameters_keeps_them():
    class Wary(jc.copulas.Clayton):
        parameters = {"dependence": jc.Parameter(0, closed="lower", prior="gamma(1, 5)")}

    data = jc.Data(np.sort(np.exp(Y)) * np.exp(Y[::-1]), np.ones(100), cluster=np.arange(100) // 4)
    own, plain = (jc.mle(jc.Model(x, "exponential", clustered=True), data) for x in (Wary(), "clayton"))
    pd.testing.assert_frame_equal(own.frailties(), plain.frailties())


def test_a_subclass_of_the_spline_takes_its_knots_from_the_data(tmp_path):
    class Doubled(jc.margins.Spline):
        def log_cumulative_hazard(self, log_t, params):
            return super().log_cumulative_hazard(log_t, params) + jnp.log(2)

    data = jc.Data(np.exp(Y), np.ones(100))
    jc.mle(jc.Model(None, Doubled(2)), data).save(tmp_path)
    own, plain = jc.load(tmp_path, [Doubled(2)]), jc.mle(jc.Model(None, "spline(df=2)"), data)
    assert 2 * own.estimates["rate"] == pytest.approx(plain.estimates["rate"])
    pd.testing.assert_frame_equal(own.predict("survival", 1), plain.predict("survival", 1))


def test_methods_that_contradict_each_other_are_called_out(eyes):
    class Twice(jc.margins.Weibull):
        def cumulative_hazard(self, log_t, params):
            return 2 * super().cumulative_hazard(log_t, params)

    with pytest.warns(jc.ConvergenceWarning, match="cumulative_hazard of Twice does not agree"):
        jc.mle(jc.Model(None, Twice()), jc.Data(eyes.time[:, 0], eyes.event[:, 0]))
