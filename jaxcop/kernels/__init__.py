"""Markov kernels. They know a log-density, of a scalar or of a vector, and nothing of any model.

Example:
    >>> import jax
    >>> walk = RandomWalk(lambda x: -0.5 * x @ x, sd=0.8)
    >>> state, info = walk.step(jax.random.key(0), walk.init(jnp.zeros(3)))
    >>> state.position.shape
    (3,)
"""

from jaxcop.kernels.base import Info, Kernel, State
from jaxcop.kernels.hamiltonian import HMC
from jaxcop.kernels.metropolis import Independence, RandomWalk
from jaxcop.kernels.metropolis import NeighbouringCells as NeighbouringCells
from jaxcop.kernels.slice import GridSlice as GridSlice
from jaxcop.kernels.slice import Slice

__all__ = ["HMC", "Independence", "Info", "Kernel", "RandomWalk", "Slice", "State"]
