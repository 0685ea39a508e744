"""A user's own samplers: a kernel, a whole sampling function, or one step of the papers' sweep."""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core import counting, random
from jaxcop.core.density import Density
from jaxcop.core.drivers import Tensor, barrier
from jaxcop.core.method import LATER, OwnFunction
from jaxcop.core.snapshots import Snapshot
from jaxcop.core.stages import stage
from jaxcop.errors import InputError, check_count
from jaxcop.kernels import Info, Kernel, State
from jaxcop.kernels.base import LogDensity
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.chains import Chains
from jaxcop.samplers.foreign import BuildKernel, KernelState, begun, built, check_shape, seen_step, stepped
from jaxcop.samplers.starts import over_chains, scattered_start, start_keys
from jaxcop.samplers.steps import Site
from jaxcop.samplers.sweeps import Sweeping
from jaxcop.samplers.whitening import Whitening

_TRIAL_STEPS = 20


#: A chain's state, its counts of moves and divergences, and its count of evaluations.
_Carry = tuple[KernelState, Array, Array]
_Stats = dict[str, Tensor]
#: Makes a chain's first position from a key.
_Start = Callable[[Array], Array]
#: A sampler's settings by name. Each is a number, or nested tuples of numbers.
Settings = tuple[tuple[str, Any], ...]


class _Own(OwnFunction):
    """A sampler around a user's function. Equal snapshots of that function share compiled programs."""

    _usual_name: ClassVar[str]
    _function: Any

    def _take(self, argument: str) -> None:
        if not callable(self._function):
            raise InputError(f"{type(self).__name__} takes a function as {argument}, not {self._function!r}.")
        object.__setattr__(self, "_known_by", self._function)

    @property
    def name(self) -> str:
        name = getattr(self._function, "__name__", "")
        return name if name.isidentifier() else self._usual_name

    def _tried(self, trial: Callable[..., object], shape: tuple[int, ...]) -> Self:
        """A copy that is known by what `trial(function, key, start)` does, from a start of that shape."""

        function, settings = self._function, getattr(self, "traced_settings", None) or {}

        def tried(words: Array, start: Array, settings: Mapping[str, Array]) -> object:
            return trial(partial(function, **settings), words, start)

        starts = [np.random.default_rng(k).uniform(0.3, 1.0, shape) for k in range(2)]
        probes = [(np.array([0, k], np.uint32), start, settings) for k, start in enumerate(starts)]
        return self._with(_known_by=Snapshot(f"The sampler {self.name}", tried, probes[0], lambda: probes))

    def _with(self, **attributes: object) -> Self:
        method = copy.copy(self)
        vars(method).update(attributes)
        return method


class _OnWholeVector(_Own, Sampler):  # type: ignore[override]
    """A sampler of a flat, unconstrained position, which may be centred at the mode and scaled by its curvature."""

    whiten: bool
    settings: Settings | None

    @property
    def fills_lanes(self) -> bool:
        return False

    @property
    def traced_settings(self) -> dict[str, object] | None:
        return {name: np.array(x) for name, x in self.settings or ()} or None

    def with_settings(self, settings: Mapping[str, object] | None) -> Self:
        return self._with(settings=None, _given=settings)

    def _take_settings(self, settings: object) -> None:
        if not isinstance(settings, Mapping | tuple | None):
            raise InputError(f"settings must map names to numbers, as in {{'step': 0.5}}, not {settings!r}.")
        given = dict(settings or {})
        for name, x in given.items():
            if not (isinstance(name, str) and np.asarray(x, object).size and np.array(x).dtype.kind in "biuf"):
                raise InputError(f"The setting {name!r} must be a number or an array of numbers, not {x!r}.")
        try:
            inspect.signature(self._function).bind_partial(**given)
        except TypeError as error:
            raise InputError(f"Settings are passed to your function as keywords, but it {error}.") from None
        except ValueError:
            pass  # Some functions do not tell their arguments.
        held = tuple((k, _nested(np.array(x).tolist())) for k, x in sorted(given.items()))
        object.__setattr__(self, "settings", held or None)

    @abstractmethod
    def _draw(
        self, function: Callable[..., Any], key: Array, log_density: LogDensity, start: _Start, chains: int
    ) -> Chains:
        """Chains whose `draws` are positions, from the user's `function` with its settings."""

    def prepare(self, density: Density) -> Whitening:
        return Whitening.of(density) if self.whiten else Whitening.plain(density)

    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        return self.sample_prepared(key, density, chains, self.prepare(density))

    def sample_prepared(self, key: Tensor, density: Density, chains: int, prepared: Whitening) -> Chains:
        settings, untuned = getattr(self, "_given", None) or self.traced_settings or {}, self.with_settings(None)
        with stage("sampling"):
            return density.run(_OnWholeVector._sample, (untuned, chains), key, prepared, settings).whitened_by(prepared)

    def checked(self, density: Density, result: Chains) -> Chains:
        return result if self.whiten else super().checked(density, result)

    def _sample(
        self, chains: int, density: Density, key: Array, whitening: Whitening, settings: Mapping[str, Array]
    ) -> Chains:
        def to_z(position: Array) -> Array:
            check_shape("The position that logdensity_fn was given", position, (density.size,))
            return cast(Array, whitening.to_z(position)) if self.whiten else position

        def log_density(position: Array) -> Array:
            return density.log_density(barrier(to_z(position)))

        def start(key: Array) -> Array:
            centre = jnp.zeros(density.size) if self.whiten else jnp.asarray(whitening.centre)
            return scattered_start(key, log_density, centre, whitening.reach)

        function = partial(self._function, **settings)
        result = self._draw(function, random.as_key(key), counting.marked(log_density), start, chains)
        points = jax.vmap(jax.vmap(lambda x: density.point(to_z(x)), 1, 1), 1, 1)(result.draws)
        is_possible = jnp.isfinite(jax.vmap(log_density, 1)(jnp.asarray(result.draws[..., -1]))).all()
        # Tied parameters move together.
        acceptance = (
            result.acceptance if len(points) == density.size else jnp.full(len(points), result.acceptance.mean())
        )
        return result._replace(draws=jnp.where(is_possible, points, jnp.nan), acceptance=acceptance)


@dataclass(frozen=True)
class FromKernel(_OnWholeVector):
    """A sampler from a Markov kernel.

    Args:
        build: `build(logdensity_fn)` returns anything with BlackJAX's `init(position)` and
            `step(key, state)`, whose state has a `position`: a flat vector on the unconstrained scale.
            An `init` that takes a key as well is given one.
        draws, warmup, thin: Each chain takes `warmup` steps, and then keeps every `thin`-th until it has `draws`.
        whiten: Centre the position at the mode and scale it by the curvature there. The posterior is
            then nearly standard normal, and one step size suits every data set. A mode that is degenerate, or
            of over 200 parameters, is not used.
        settings: Numbers or arrays that `build` takes as keywords. They are traced, so other values compile nothing.

    Example:
        >>> FromKernel(lambda f, step: blackjax.mala(f, step), draws=2000, settings={"step": 0.5})  # doctest: +SKIP
    """

    _usual_name = "kernel"
    build: BuildKernel = field(compare=False)
    draws: int = 1000
    warmup: int = 500
    thin: int = 1
    whiten: bool = True
    settings: Any = field(default=None, metadata=LATER)
    _known_by: object = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name, least in (("draws", 1), ("warmup", 0), ("thin", 1)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), least))
        self._take("build")
        self._take_settings(self.settings)

    @property
    def _function(self) -> BuildKernel:  # type: ignore[override]
        return self.build

    @property
    def effort(self) -> float:
        return self.warmup + self.draws * self.thin

    def kept(self, chains: int) -> int:
        return self.draws

    def snapshot(self, parameters: int, chains: int) -> Self:
        return self._tried(_try_kernel, (parameters,))

    def _draw(self, function: BuildKernel, key: Array, log_density: LogDensity, start: _Start, chains: int) -> Chains:
        kernel = built(function, log_density)
        # The warm-up is a whole number of stretches, so that the step is compiled only once.
        skipped = -(-self.warmup // self.thin)

        def step(carry: _Carry, given: tuple[Array, Array]) -> tuple[_Carry, _Stats]:
            (state, totals, evaluations), (key, is_kept) = carry, given
            (new, stats), count = counting.counted(partial(seen_step, kernel), key, state)
            events = jnp.append(new.position != state.position, stats.get("diverging", False))
            return (new, totals + (is_kept & events), evaluations + count), stats

        def keep(carry: _Carry, given: tuple[Array, Array]) -> tuple[_Carry, tuple[Array, _Stats]]:
            if self.thin == 1:
                carry, stats = step(carry, given)
            else:
                carry, stats = lax.scan(
                    lambda x, key: step(x, (key, given[1])), carry, random.split(given[0], self.thin)
                )
                stats = {name: jnp.any(x) if name == "diverging" else x[-1] for name, x in stats.items()}
            return carry, (carry[0].position, stats)

        def run_chain(key: Array, start_key: Array) -> Chains:
            state, count = counting.counted(partial(begun, kernel), key, start(start_key))
            given = random.split(key, skipped + self.draws), jnp.arange(skipped + self.draws) >= skipped
            first = state, jnp.zeros(state.position.size + 1), count
            if skipped > self.draws:
                # A long warm-up keeps nothing, or many short chains would take most of their memory for it.
                first = lax.scan(lambda *x: (keep(*x)[0], None), first, jax.tree.map(lambda x: x[:skipped], given))[0]
                given = jax.tree.map(lambda x: x[skipped:], given)
            (_, totals, evaluations), rows = lax.scan(keep, first, given)
            positions, stats = jax.tree.map(lambda x: x[-self.draws :], rows)
            shares, steps = totals / (self.draws * self.thin), float((skipped + self.draws) * self.thin)
            return Chains(positions.T, shares[:-1], steps, evaluations, divergences=shares[-1], stats=stats)

        return over_chains(run_chain, key, chains, in_turn=False)


@dataclass(frozen=True, init=False)
class FromFunction(_OnWholeVector):
    """A sampler from a function that runs all the chains, as adaptation, ensembles and SMC need.

    Args:
        sample: `sample(key, logdensity_fn, starts)`, a pure JAX function from `starts` of shape
            (chains, d) to the kept draws, of shape (chains, draws, d).
        whiten, settings: As in `FromKernel`.
    """

    _usual_name = "function"
    _function: Any = field(compare=False, repr=False)
    whiten: bool
    _known_by: object = field(repr=False)
    settings: Settings | None = field(default=None, metadata=LATER)

    def __init__(
        self, sample: Callable[..., Array], whiten: bool = True, settings: Mapping[str, object] | None = None
    ) -> None:
        object.__setattr__(self, "_function", sample)
        object.__setattr__(self, "whiten", bool(whiten))
        self._take("sample")
        self._take_settings(settings)

    def snapshot(self, parameters: int, chains: int) -> Self:
        return self._tried(_try_function, (chains, parameters))

    def kept(self, chains: int) -> int:
        """A guess, for the estimates of memory. Only running the function tells."""
        return max(10, 8000 // chains)

    def _draw(
        self, function: Callable[..., Any], key: Array, log_density: LogDensity, start: _Start, chains: int
    ) -> Chains:
        starts = jax.vmap(start)(start_keys(key, chains))
        draws, evaluations = counting.counted(lambda key, x: function(key, log_density, x), key, starts)
        if not (isinstance(draws, Array) and draws.ndim == 3 and draws.shape[::2] == starts.shape and draws.size):
            shown = draws.shape if isinstance(draws, Array) else f"a {type(draws).__name__}"
            raise InputError(
                f"sample must return one array of shape (chains, draws, d) = ({chains}, draws, {starts.shape[1]}), "
                f"not {shown}."
            )
        moves = (draws[:, 1:] != draws[:, :-1]).mean((0, 1), dtype=starts.dtype)
        return Chains(jnp.moveaxis(draws, 2, 0), moves, jnp.zeros(()) + chains * draws.shape[1], evaluations)


@dataclass(frozen=True, init=False)
class Sweep(_Own, Sweeping):  # type: ignore[override]
    """A sampler that updates one parameter at a time, as `RWM` does, with your kernel in place of the random walk.

    Args:
        iterations: The number of sweeps, each of which updates every parameter in turn.
        burn_in: How many of the first sweeps are not kept.
        thin: One in this many of the others is kept.
        build: `build(logdensity_fn)` returns a kernel with `init` and `step`, for one scalar parameter with the others
            held. In a `Model` that is on its own scale, where the density is -inf outside its range.
    """

    _usual_name = "sweep"
    _function: Any = field(default=None, compare=False, repr=False)
    _known_by: object = field(default=None, repr=False)

    def __init__(self, build: BuildKernel, iterations: int = 55_000, burn_in: int = 5_000, thin: int = 10) -> None:
        object.__setattr__(self, "_function", build)
        Sweeping.__init__(self, iterations, burn_in, thin)
        self._take("build")

    def snapshot(self, parameters: int, chains: int) -> Self:
        return self._tried(_try_kernel, ())

    def _kernel(self, site: Site, width: Array) -> Kernel:
        kernel = built(self._function, site.log_density)
        is_ours = type(kernel).__module__.startswith("jaxcop.kernels")
        if is_ours and isinstance(kernel, Kernel) and kernel.logdensity_fn == site.log_density:
            return kernel
        return _Foreign(site.log_density, self._function)


@dataclass(frozen=True)
class _Foreign(Kernel):
    """A user's kernel for a site. Its state is made anew at each step, since the other sites have moved."""

    build: BuildKernel

    def move(self, noise: Array, state: State) -> tuple[State, Info]:
        kernel = built(self.build, counting.marked(self.logdensity_fn))

        def step(key: Array, position: Array) -> State:
            new = stepped(kernel, key, begun(kernel, key, position))[0]
            # A kernel may hold another density's value, such as a tempered one.
            return State(new.position, self.logdensity_fn(new.position))

        new, count = counting.counted(step, noise, state.position)
        return new, Info(new.position != state.position, count + 1)


def _trial_density(position: Array) -> Array:
    """A skewed density with light tails, on which a user's sampler shows what it does."""
    return -jnp.sum(position**2 / 2 + position**4 / 20 - position / 3)


def _try_kernel(build: BuildKernel, words: Array, start: Array) -> tuple[Array, Array]:
    kernel = built(build, _trial_density)

    def step(state: KernelState, key: Array) -> tuple[KernelState, tuple[Array, Array]]:
        state, info = stepped(kernel, key, state)
        return state, (state.position, jnp.any(getattr(info, "is_divergent", False)))

    return lax.scan(step, begun(kernel, random.as_key(words), start), random.split(random.as_key(words), _TRIAL_STEPS))[
        1
    ]


def _try_function(sample: Callable[[Array, LogDensity, Array], Array], words: Array, starts: Array) -> Array:
    return sample(random.as_key(words), _trial_density, starts)


def _nested(x: object) -> object:
    return tuple(map(_nested, x)) if isinstance(x, list) else x
