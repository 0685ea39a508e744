"""The two ways to run an algorithm: traced into a compiled program, or step by step in NumPy.

An algorithm is written once. It takes its array functions from `driver.xp` and its loops and
branches from the driver, and `driver_of` picks the driver from the arrays that it was given.
A study traces it, and pays one compilation for hundreds of fits. A single fit runs it on the
host, and compiles nothing but the density.
"""

from collections.abc import Callable
from dataclasses import field
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcop.core import stages

#: A NumPy or a JAX array.
Tensor: TypeAlias = np.ndarray | jax.Array
#: A number, a whole number and a truth value: each Python's own, or an array, which may be traced.
Scalar: TypeAlias = float | Tensor
Count: TypeAlias = int | Tensor
Flag: TypeAlias = bool | np.bool_ | Tensor
#: In a signature, arrays that are all NumPy's or all JAX's.
SameTensor = TypeVar("SameTensor", bound=Tensor)
State = TypeVar("State")
Row = TypeVar("Row")
_CACHED_NUMBERS = 70_000


class Traced:
    """JAX arrays and `lax` control flow."""

    xp: ModuleType = jnp

    @property
    def special(self) -> ModuleType:
        """SciPy's special functions, or JAX's copies of them."""
        return jax.scipy.special

    def while_loop(self, goes_on: Callable[[State], Flag], step: Callable[[State], State], state: State) -> State:
        return lax.while_loop(goes_on, step, state)

    def cond(self, condition: Flag, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
        """Run one of two functions."""
        return lax.cond(condition, if_true, if_false)

    def choose(self, condition: Flag, if_true: State, if_false: State) -> State:
        """One of two values, which may be tuples of arrays, by one condition."""
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)

    def map(self, function: Callable[..., State], *arrays: Tensor) -> State:
        """Call a function on each row of the arrays in turn, and stack its results."""
        if len(arrays[0]) == 1:
            return jax.tree.map(lambda x: jnp.asarray(x)[None], function(*(x[0] for x in arrays)))
        return lax.map(lambda rows: function(*rows), arrays)

    def vectorised(self, function: Callable[..., State], *arrays: Tensor) -> State:
        """`map`, with all the rows at once if they are few enough to stay in a core's cache."""
        return jax.vmap(function)(*arrays) if arrays[0].size <= _CACHED_NUMBERS else self.map(function, *arrays)

    def write(self, buffer: Tensor, block: Tensor, *corner: Count) -> Tensor:
        """The buffer with a block put in at a corner, given by its last indices. The old one may not be used again."""
        corner = (0,) * (buffer.ndim - len(corner)) + corner
        return lax.dynamic_update_slice(
            buffer, block, [jnp.asarray(k, np.int32) for k in corner], allow_negative_indices=False
        )

    def scan(self, step: Callable[..., tuple[State, Any]], state: State, *arrays: Tensor) -> tuple[State, Tensor]:
        """Carry a state along vectors: `step(state, *entries)` gives the next state and a number to keep."""
        return lax.scan(lambda state, entries: step(state, *entries), state, arrays)

    def iterate(self, step: Callable[[State, Count], tuple[State, Row]], state: State, count: int) -> tuple[State, Row]:
        """`step(state, number)` gives the next state and a tree of arrays to keep. Those are stacked."""
        return lax.scan(step, state, jnp.arange(count))

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        """A matrix product in full precision. A GPU otherwise keeps ten bits of each float32."""
        return jnp.matmul(a, b, precision="highest")

    def running_minimum(self, x: Tensor) -> Tensor:
        return lax.cummin(jnp.asarray(x))

    def largest(self, x: Tensor, count: int) -> Tensor:
        """Where the `count` largest entries along the last axis are, in increasing order."""
        # XLA has a fast selection for float32 only.
        return lax.top_k(x.astype(jnp.float32), count)[1][..., ::-1]

    def put(self, x: Tensor, index: Tensor, entries: Tensor) -> Tensor:
        """A copy of `x` with new entries along its last axis."""
        return jnp.put_along_axis(x, index, entries, -1, inplace=False)

    def cholesky(self, matrix: Tensor) -> Tensor:
        """The lower triangular root, or NaN if the matrix is not positive definite."""
        return lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)

    def solve(self, matrix: Tensor, right: Tensor) -> Tensor:
        """The solution of `matrix @ x = right`. It is not finite if the matrix is singular."""
        return jnp.linalg.solve(matrix, right)

    def solve_triangular(self, matrix: Tensor, right: Tensor, lower: bool) -> Tensor:
        return jax.scipy.linalg.solve_triangular(matrix, right, lower=lower)


class Host:
    """NumPy arrays and Python's own control flow, with the same methods."""

    xp: ModuleType = np

    @property
    def special(self) -> ModuleType:
        from scipy import special

        return special

    def while_loop(self, goes_on: Callable[[State], Flag], step: Callable[[State], State], state: State) -> State:
        while goes_on(state):
            state = step(state)
        return state

    def cond(self, condition: Flag, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
        return if_true() if condition else if_false()

    def choose(self, condition: Flag, if_true: State, if_false: State) -> State:
        return if_true if condition else if_false

    def map(self, function: Callable[..., State], *arrays: Tensor) -> State:
        results = [function(*rows) for rows in stages.counted(list(zip(*arrays, strict=True)))]
        return jax.tree.map(lambda *parts: np.stack(parts), *results)

    vectorised = map

    def write(self, buffer: Tensor, block: Tensor, *corner: Count) -> Tensor:
        sizes = block.shape[-len(corner) :]
        place: list[Any] = [slice(k, k + size) for k, size in zip(corner, sizes, strict=True)]
        np.asarray(buffer)[..., *place] = block
        return buffer

    def scan(self, step: Callable[..., tuple[State, Any]], state: State, *arrays: Tensor) -> tuple[State, Tensor]:
        kept = []
        # Python's numbers are several times quicker than NumPy's scalars.
        for entries in zip(*(x.tolist() for x in arrays), strict=True):
            state, number = step(state, *entries)
            kept.append(number)
        return state, np.array(kept)

    def iterate(self, step: Callable[[State, Count], tuple[State, Row]], state: State, count: int) -> tuple[State, Row]:
        rows = []
        for number in stages.counted(range(count)):
            state, row = step(state, number)
            rows.append(row)
        return state, jax.tree.map(lambda *parts: np.stack(parts), *rows)

    def matmul(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b

    def running_minimum(self, x: Tensor) -> Tensor:
        return np.minimum.accumulate(x)

    def largest(self, x: Tensor, count: int) -> Tensor:
        index = np.argpartition(x, -count)[..., -count:]
        return np.take_along_axis(index, np.take_along_axis(x, index, -1).argsort(), -1)

    def put(self, x: Tensor, index: Tensor, entries: Tensor) -> Tensor:
        x = np.array(x, order="C")
        np.put_along_axis(x, np.asarray(index), entries, -1)
        return x

    def cholesky(self, matrix: Tensor) -> Tensor:
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan)

    def solve(self, matrix: Tensor, right: Tensor) -> Tensor:
        try:
            return np.linalg.solve(matrix, right)
        except np.linalg.LinAlgError:
            return np.full_like(right, np.nan)

    def solve_triangular(self, matrix: Tensor, right: Tensor, lower: bool) -> Tensor:
        # Rows are not swapped in an upper triangle, so the general solver is as accurate there.
        return self.solve(matrix[::-1, ::-1], right[::-1])[::-1] if lower else self.solve(matrix, right)


Driver = Traced | Host
TRACED, HOST = Traced(), Host()


def driver_of(*arrays: object) -> Driver:
    """The traced driver if any of the arrays, which may be nested, is JAX's. Otherwise the host's."""
    leaves = jax.tree.leaves(arrays)
    # Asking whether something is JAX's takes far longer than asking whether it is NumPy's.
    return TRACED if any(type(x) is not np.ndarray and isinstance(x, jax.Array) for x in leaves) else HOST


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays, which may be nested, is JAX's. Otherwise `numpy`."""
    return driver_of(*arrays).xp


def barrier(arrays: State) -> State:
    """The same arrays, computed in a kernel of their own. XLA otherwise repeats their work in each that reads them."""
    return jax.tree.map(lambda x: lax.optimization_barrier(x) if isinstance(x, jax.core.Tracer) else x, arrays)


def flat_barrier(x: SameTensor) -> SameTensor:
    """A `barrier` in another shape, so that no kernel can write its result over it.

    XLA's older emitter does not vectorise a kernel that works in place.
    """
    return barrier(x.reshape(1, -1, 1)).reshape(x.shape)  # type: ignore[return-value]


def static(**options: Any) -> Any:
    """A field of a registered dataclass that a program is compiled for. The other fields are its arguments."""
    return field(metadata={"static": True}, **options)
