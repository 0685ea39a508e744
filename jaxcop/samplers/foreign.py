"""Running a kernel that we did not write, and naming its mistakes."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcop.core import random
from jaxcop.core.drivers import Tensor
from jaxcop.errors import InputError
from jaxcop.kernels.base import LogDensity
from jaxcop.samplers.chains import stats_of

# Beyond the streams that a chain takes from the same key.
_INIT_STREAM = 999


class KernelState(Protocol):
    """The state of a user's kernel: a tree of arrays, such as a NamedTuple, with a `position`."""

    @property
    def position(self) -> Array: ...


class UserKernel(Protocol):
    """A Markov kernel in BlackJAX's convention. `init` may take a key too, and `step` may give an info too."""

    def init(self, position: Array, /) -> KernelState: ...

    def step(self, key: Array, state: KernelState, /) -> KernelState: ...


#: Makes a kernel from a log-density, and from any settings as keywords.
BuildKernel = Callable[..., UserKernel]


class _OnOrbit(NamedTuple):
    """One of the weighted `positions` that are the state of BlackJAX's orbital kernel."""

    position: Array
    orbit: Any


def built(build: BuildKernel, log_density: LogDensity) -> UserKernel:
    kernel = build(log_density)
    if not all(callable(getattr(kernel, name, None)) for name in ("init", "step")):
        raise InputError(f"build must return something with init(position) and step(key, state), not {kernel!r:.80}.")
    return kernel


def begun(kernel: UserKernel, key: Array, position: Array) -> KernelState:
    """The first state. An `init` that has a place for a key is given one."""
    init: Callable[..., KernelState] = kernel.init
    arguments = list(inspect.signature(init).parameters.values())
    key = random.split(key, 1, _INIT_STREAM)[0]
    if len(arguments) > 1 and "key" in arguments[0].name:
        state = init(key, position)
    elif (
        len(arguments) > 1 and (x := arguments[1]).kind < x.VAR_POSITIONAL and ("key" in x.name or x.default is x.empty)
    ):
        state = init(position, key)
    else:
        state = init(position, **{x.name: key for x in arguments[1:] if x.name in ("key", "rng_key")})
    if hasattr(state, "positions") and hasattr(state, "weights"):
        state = _OnOrbit(position, state)
    _check_state("init", state, position.shape)
    return state


def stepped(kernel: UserKernel, key: Array, state: KernelState) -> tuple[KernelState, object]:
    """The next state, and the step's info or None."""
    if isinstance(state, _OnOrbit):
        step_key, choice_key = random.split(key)
        orbit, info = cast(Any, kernel).step(step_key, state.orbit)
        return _OnOrbit(jax.random.choice(choice_key, orbit.positions, p=orbit.weights), orbit), info
    result: Any = kernel.step(key, state)
    # A state is often a named tuple, and may have two fields.
    is_pair = isinstance(result, tuple | list) and len(result) == 2 and not hasattr(result, "position")
    new, info = result if is_pair else (result, None)
    _check_state("step", new, state.position.shape)
    if jax.tree.map(jnp.shape, new) != jax.tree.map(jnp.shape, state):
        raise InputError(f"The kernel's step returned the state {new!r:.200}, unlike the one it took, {state!r:.200}.")
    return jax.tree.map(
        lambda x, old: x if x.dtype == old.dtype else x.astype(old.dtype), *map(_as_arrays, (new, state))
    ), info


def seen_step(kernel: UserKernel, key: Array, state: KernelState) -> tuple[KernelState, dict[str, Tensor]]:
    """The next state, and what the step saw, under ArviZ's names."""
    new, info = stepped(kernel, key, state)
    flags = {"diverging": jnp.any(info.is_divergent)} if hasattr(info, "is_divergent") else {}
    return new, stats_of(new, info) | flags


def _as_arrays(state: KernelState) -> KernelState:
    return jax.tree.map(jnp.asarray, state)


def _check_state(maker: str, state: object, shape: tuple[int, ...]) -> None:
    if not hasattr(state, "position"):
        raise InputError(f"The kernel's {maker} must return a state with a `position`, not a {type(state).__name__}.")
    if not all(isinstance(x, Array | int | float) or hasattr(x, "dtype") for x in jax.tree.leaves(state)):
        raise InputError(
            f"A kernel's state must be a tree of arrays, such as a NamedTuple, not a {type(state).__name__}."
        )
    check_shape(f"The position from the kernel's {maker}", state.position, shape)


def check_shape(what: str, position: ArrayLike, shape: tuple[int, ...]) -> None:
    if jnp.shape(position) != shape:
        raise InputError(f"{what} has shape {jnp.shape(position)}, but must have shape {shape}.")
