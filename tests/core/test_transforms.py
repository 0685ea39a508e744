"""Each transform of an array is one to one, onto its set, with the Jacobian that differentiation gives."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcop import Parameter
from jaxcop.custom.domains import domain_of

INF = np.inf
DECLARED = {
    "bounds": Parameter([0, -INF, -1, -INF], [INF, 2, 3, INF]),
    "simplex": Parameter(size=(2, 3), constraint="simplex"),
    "ordered": Parameter(size=(2, 3), constraint="ordered"),
    "above": Parameter(lower=1, size=3, constraint="ordered"),
    "below": Parameter(upper=1, size=3, constraint="ordered"),
    "between": Parameter(-1, 2, size=(2, 2), constraint="ordered"),
    "correlation": Parameter(size=4, constraint="correlation"),
    "covariance": Parameter(size=3, constraint="covariance"),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", DECLARED)
def test_a_transform(kind):
    domain = domain_of(DECLARED[kind])
    transform = domain.support(None)
    free = np.arange(domain.point_size) % 3 < (2 if kind == "simplex" else 3)

    @jax.jit
    def traced(z):
        x, terms = transform.unlink(z)
        return x, terms.sum(), transform.link(x), jax.jacfwd(lambda z: transform.unlink(z)[0])(z)

    @given(st.lists(st.floats(-2.5, 2.5), min_size=domain.size, max_size=domain.size).map(np.array))
    def check(z):
        x, log_jacobian, back, jacobian = map(np.asarray, traced(z))
        domain.check("It", domain.whole(x))
        np.testing.assert_allclose(back, z, atol=1e-7)
        assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian[free])[1], abs=1e-7)
        np.testing.assert_allclose(domain.transform.unlink(domain.transform.link(x))[0], x, atol=1e-9)

    check()
