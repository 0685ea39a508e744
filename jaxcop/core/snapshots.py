"""Knowing a user's code.

A function's result may depend on any global, attribute or table that it reads, and no inspection of the function
can find them all. What it does can be found. So each public call takes a `Snapshot` of every function that it is
given, and works with that from then on:

* Within a process, a pure function is known by what it traces to, with its constants. Equal snapshots share
  compiled programs, and a fit answers later questions from the trace that it has kept.
* Across processes, it is known by its values at fixed probes, which `Evidence` holds.
"""

import gc
import hashlib
import platform
import re
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jaxcop.core import tracing
from jaxcop.core.drivers import Tensor
from jaxcop.errors import InputError

#: The arguments of one call of a user's function, each a tree of arrays.
Arguments = tuple[object, ...]
Tree = TypeVar("Tree")
#: Two machines may round a function's values differently by this share.
_ROUNDING = 1e-6


class Evidence(TypedDict):
    """What is saved of a user's function, as JSON.

    Attributes:
        trace: A digest of what it traces to, which only the same `toolchain` can repeat.
        values: Summaries of its values at the probes, or None if it has none that can be repeated.
    """

    trace: str | None
    toolchain: str
    values: list[float] | None


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Constant:
    value: int | str


def frozen(tree: Tree) -> Tree:
    """With whole numbers and text held as constants of a program, so that they can set a shape."""
    return jax.tree.map(lambda x: _Constant(x) if isinstance(x, int | str) else x, tree)


def thawed(tree: Tree) -> Tree:
    """The inverse of `frozen`."""
    return jax.tree.map(
        lambda x: x.value if isinstance(x, _Constant) else x, tree, is_leaf=lambda x: isinstance(x, _Constant)
    )


class _Trace(NamedTuple):
    """A traced function, with its own copy of each constant, and the shapes of its results."""

    jaxpr: Jaxpr
    constants: list[Tensor]
    results: object

    @classmethod
    def of(cls, function: Callable[..., object], shapes: Arguments) -> "_Trace":
        # JAX remembers the trace of a function that it has seen, so it is given a new one.
        with _plain_settings():
            closed, results = jax.make_jaxpr(lambda *x: frozen(function(*thawed(x))), return_shape=True)(*shapes)
        trace = cls(closed.jaxpr, [x if isinstance(x, Array) else np.array(x) for x in closed.consts], results)
        if not all(isinstance(x, Array) for x in closed.consts):
            # JAX also remembers how it converted a NumPy array, for as long as anything holds the conversion.
            del closed
            gc.collect()
        return trace

    def __call__(self, *arguments: object) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.results), leaves)

    def digest(self, shapes: Arguments) -> str:
        program = jax.jit(lambda constants, *x: self._replace(constants=constants)(*x))
        with _plain_settings():
            text = program.trace(_shapes(self.constants), *shapes).lower(lowering_platforms=("cpu",)).as_text()
        digest = hashlib.sha256(text.encode())
        for x in self.constants:
            digest.update(np.asarray(jax.random.key_data(x) if _is_key(x) else x).tobytes())
        # The text does not say which Python function a callback calls.
        return _unrepeatable() if "callback" in text else digest.hexdigest()[:20]


class Snapshot:
    """A user's function as it behaved at one moment. It is called like the function, while JAX traces.

    Args:
        what: How a message names it.
        example: Arguments like those that it will be given. Only their shapes matter.
        probes: Gives a few sets of such arguments, the same in every process.
        code: The user's own object, if `function` only exercises it.
        precision: That in which the example is traced.
    """

    def __init__(
        self,
        what: str,
        function: Callable[..., object],
        example: Arguments,
        probes: Callable[[], Sequence[Arguments]],
        code: object = None,
        precision: str = "float64",
    ) -> None:
        self.what, self.code = what, function if code is None else code
        self._function, self._probes, self._is_x64 = function, probes, precision == "float64"
        with jax.enable_x64(self._is_x64):
            self._example = _shapes(frozen(example))
        self._traces: dict[Hashable, _Trace] = {}
        self._digest = self._take() or _unrepeatable()

    def __call__(self, *arguments: object) -> Any:
        given = frozen(arguments)
        shapes = _shapes(given)
        if not self._traces:
            # It could not be traced, and now shows why.
            return self._function(*arguments)
        if (signature := _signature(shapes)) not in self._traces:
            self.check_unchanged()
            self._traces[signature] = _Trace.of(self._function, shapes)
        return thawed(self._traces[signature](*given))

    def each(self, *arguments: object) -> Array:
        """Call a function of numbers element by element, on arrays that broadcast together."""
        leaves, tree = jax.tree.flatten(arguments)
        if not (leaves and self._traces):
            return self(*arguments)
        return jnp.vectorize(lambda *x: self(*jax.tree.unflatten(tree, x)))(*(jnp.asarray(x, float) for x in leaves))

    def check_unchanged(self) -> None:
        """Refuse to go on if the function now does something else."""
        if not _is_repeatable(self._digest) or (now := self._take(keep=False)) == self._digest:
            return
        if self._take(keep=False) != now:
            raise InputError(
                f"{self.what} gives other values at each call, as NumPy's random numbers do. JAX calls it once, "
                "so every replicate would get the same ones. Draw them from the key, with jax.random."
            )
        raise InputError(
            f"{self.what} has changed since this result was made, or a value that it reads has. "
            "Put it back as it was, or make the result again."
        )

    @property
    def has_indexing(self) -> bool:
        """Whether it takes entries of an array, or sets them, at indices that are not known in advance."""
        return any(re.search("gather|scatter|dynamic_", str(trace.jaxpr)) for trace in self._traces.values())

    @property
    def result_shapes(self) -> Any:
        """The shapes of its result for the example, or None if it could not be traced."""
        return thawed(next(iter(self._traces.values())).results) if self._traces else None

    @property
    def example(self) -> Arguments:
        """The shapes of the arguments for which it was taken."""
        return thawed(self._example)

    def checked_shapes(self) -> Any:
        """`result_shapes`, or the error for which it could not be traced."""
        with jax.enable_x64(self._is_x64):
            return self.result_shapes if self._traces else thawed(_Trace.of(self._function, self._example).results)

    def at_probes(self) -> list[Any]:
        """Its results at the probes."""
        with jax.enable_x64(self._is_x64):
            function = jax.jit(lambda *x: frozen(self(*thawed(x))))
            return [thawed(jax.device_get(function(*frozen(arguments)))) for arguments in self._probes()]

    @cached_property
    def evidence(self) -> Evidence:
        values = None
        # A function need not work at the probes, and is then known by its trace alone.
        with suppress(Exception):
            values = summarised(frozen(self.at_probes()))
        return Evidence(
            trace=self._digest if _is_repeatable(self._digest) else None, toolchain=toolchain(), values=values
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{self.what}: {self._digest}>"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_traces": {}, "_probes": list, "_sender": toolchain()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A worker may have imported the function's module afresh, without the values that were set at home."""
        sender = state.pop("_sender")
        vars(self).update(state)
        digest = self._take()
        if _is_repeatable(self._digest) and digest != self._digest:
            if sender == toolchain():
                raise InputError(
                    f"{self.what} behaves differently in this process than in the one that sent it. "
                    "A value that it reads may have been set in only one of them."
                )
            self._digest = digest or self._digest

    def _take(self, keep: bool = True) -> str | None:
        """Trace the function as it is now, and give its digest. A mistake in it is left to show where it is used."""
        with jax.enable_x64(self._is_x64), suppress(Exception):
            trace = _Trace.of(self._function, self._example)
            digest = trace.digest(self._example)
            if keep:
                self._traces[_signature(self._example)] = trace
            return digest
        return None


def difference(saved: Mapping[str, Evidence], now: Mapping[str, Evidence], is_strict: bool) -> str | None:
    """The name of a function that is not as it was saved, or None.

    `is_strict` also asks for the same functions with the same traces, where the two toolchains allow that. It is
    for results that are to be mixed. Otherwise a function that was rewritten, but gives the same values, will do.
    """
    for name in dict.fromkeys([*saved, *now]):
        if name not in saved or name not in now:
            if is_strict:
                return name
            continue
        old, new = saved[name], now[name]
        is_comparable = is_strict and old["toolchain"] == new["toolchain"] and old["trace"] and new["trace"]
        if (is_comparable and old["trace"] != new["trace"]) or not _are_close(old["values"], new["values"]):
            return name
    return None


def summarised(results: Sequence[object]) -> list[float]:
    """For each array in a function's results, an unevenly weighted mean, and then the size against which it counts."""
    summaries = []
    for leaf in jax.tree.leaves(results):
        x = np.arcsinh(np.nan_to_num(np.ravel(np.asarray(leaf, float)), nan=0.321))
        weights = (1 + np.arange(x.size) * 0.618034 % 1) / max(x.size, 1)
        summaries += [float(weights @ x), float(weights @ np.abs(x))]
    return summaries


@cache
def toolchain() -> str:
    """A digest of all that a trace depends on, beside the user's own code."""
    digest = hashlib.sha256(platform.python_version().encode())
    for name in ("jax", "jaxlib", "blackjax"):
        digest.update(metadata.version(name).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:20]


@contextmanager
def _plain_settings() -> Iterator[None]:
    """Those of a program, so that a trace does not depend on where it is made."""
    with tracing.unchecked(), jax.default_matmul_precision("highest"):
        yield


def _are_close(old: list[float] | None, new: list[float] | None) -> bool:
    if old is None or new is None:
        return True
    if len(old) != len(new):
        return False
    first, second = np.reshape([old, new], (2, -1, 2))
    return bool((np.abs(first - second) <= _ROUNDING * first[:, 1:] + 1e-14).all())


def _shapes(tree: Tree) -> Tree:
    def shape(x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(x), x.dtype if _is_key(x) else jnp.result_type(x))

    return jax.tree.map(shape, tree)


def _signature(shapes: Arguments) -> Hashable:
    leaves, tree = jax.tree.flatten(shapes)
    return tree, tuple(leaves), jnp.result_type(float)


def _is_key(x: object) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _unrepeatable() -> str:
    """A digest that no other function has, so that no program is shared."""
    return f"unique {uuid.uuid4().hex}"


def _is_repeatable(digest: str) -> bool:
    return not digest.startswith("unique")
