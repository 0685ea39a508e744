"""A small model's program: its size, and the search by differences that keeps it small."""

from importlib import metadata

import numpy as np
import pytest

import jaxcop as jc
from benchmarks import kernels
from jaxcop.engine.hosted import Hosted
from jaxcop.engine.program import Program
from jaxcop.optimise import modes


@pytest.mark.skipif(not metadata.version("jaxlib").startswith("0.10."), reason="Each XLA fuses in its own way.")
@pytest.mark.usefixtures("optimised")
def test_a_studys_program_has_at_most_400_kernels():
    assert 100 < len(kernels.kernels(kernels.batch_of("auto").compile().call.as_text())) <= 400


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_differences_find_the_modes_that_gradients_do(precision):
    """Exponential margins fit these lifetimes badly, which gives Frank's dependence a mode of either sign."""
    search, rivals = Program(modes.of_posterior), 0
    for seed in range(40):
        life = np.random.default_rng(seed).weibull(3, (60, 2))
        problem = jc.Model("frank", "exponential")._problem(jc.Data(life, np.ones((60, 2))))
        density = problem.posterior(problem.prior_arguments())
        with np.errstate(all="ignore"):
            ours, theirs = search(density, precision=precision), modes.of_posterior(Hosted(density, problem.work))
        for position, share in zip(theirs.positions, theirs.log_shares, strict=True):
            if share > np.log(0.01):
                distances = np.linalg.norm(np.linalg.solve(theirs.root, (ours.positions - position).T), axis=0)
                assert (abs(ours.log_shares - share)[distances < 0.5] < 0.3).any()
        rivals += (theirs.log_shares > np.log(0.01)).sum() - 1
    assert rivals >= 5
