"""Integrals on adaptive panels, against closed forms."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from jaxcop.lifetimes.prediction.panels import Panels


@given(st.floats(0.2, 500), st.floats(-25, 25), st.lists(st.floats(-30, 60), min_size=1, max_size=5))
def test_a_weibulls_restricted_mean_is_an_incomplete_gamma_function(shape, log_scale, log_times):
    x = np.array(log_times)

    def hazard(x):
        return np.exp(np.clip(shape * (x - log_scale), -700, 50))

    def integrand(x):
        return np.exp(x - hazard(x)), np.zeros(len(x))

    found = Panels.to_integrate(integrand, np.unique([-300, x.min(), x.max()]), x.min()).integrals(x)
    whole = np.exp(log_scale) * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, hazard(x))
    np.testing.assert_allclose(found, np.where(hazard(x) > 1e-20, whole, np.exp(x)), rtol=1e-6)
