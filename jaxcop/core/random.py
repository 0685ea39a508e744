"""Random numbers in bulk, from the same bits at either precision.

`bits` is Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), as in `jax.random.bits`. JAX rolls
its rounds into a loop on a CPU, which is six times slower than this one fused pass. `stream` is the
high word of the counter, so one key gives independent arrays without being split.

A JAX key gives JAX arrays. Its two words as a NumPy array give the same numbers in NumPy.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.core.drivers import Count, SameTensor, Scalar, Tensor, barrier, driver_of, namespace
from jaxcop.core.numerics import as_float

Shape = tuple[int, ...]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# So few may be drawn in a small loop, which XLA compiles whole unless it holds a barrier.
_FEW_WORDS = 256
_GOLDEN = np.uint32(0x9E3779B9)


def as_key(key: Tensor) -> Array:
    """A typed key, from a typed key or from its raw words."""
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return cast(Array, key)
    return jax.random.wrap_key_data(cast(Array, _two_words(key)), impl="threefry2x32")


def _two_words(key: Tensor) -> Tensor:
    """Threefry's key for a key of any implementation. Further words are mixed into the first two."""
    words = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
    if words.shape[-1] == 2:
        return words
    xp = namespace(words)
    first = second = xp.full_like(words[..., :1], _GOLDEN)
    for k in range(words.shape[-1]):
        first = first + _scramble(second + words[..., k : k + 1])
        second = second + _scramble(first)
    return xp.concatenate([first, second], axis=-1)


def bits(key: Tensor, shape: Shape, stream: Count = 0) -> Tensor:
    """Uniform 32-bit words."""
    if isinstance(key, np.ndarray):
        with np.errstate(over="ignore"):
            return _threefry(_two_words(key), np.uint32(stream), shape)
    arguments = _two_words(key), jnp.asarray(stream, jnp.uint32)
    if math.prod(shape) < _FEW_WORDS:
        return _traced_threefry(*arguments, shape)
    return barrier(_traced_threefry(*barrier(arguments), shape))


def split(key: SameTensor, count: int = 2, stream: Count = 0) -> SameTensor:
    """New keys. Each stream gives different ones.

    Threefry's output is independent between any two keys that differ, so keys need only be
    distinct. Three Feistel rounds see to that, and compile in a fifth of the time of a Threefry.
    """
    xp = namespace(key)
    first, second = _two_words(key)
    with np.errstate(over="ignore"):
        first += _scramble(second + xp.asarray(stream, np.uint32) * _GOLDEN)
        second += _scramble(first + (xp.arange(count, dtype=np.uint32) + 1) * _GOLDEN)
        words = xp.stack([first + _scramble(second), second], axis=1)
    return words if xp is np else cast(SameTensor, as_key(words))


def _scramble(x: Tensor) -> Tensor:
    """A one-to-one mix of a word's bits, with MurmurHash3's constants."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def fold(key: Tensor, number: Count) -> Tensor:
    """The key for a numbered use, such as one turn of a loop."""
    return split(key, 1, number + 1)[0]


def _threefry(words: Tensor, stream: Tensor | np.uint32, shape: Shape) -> Tensor:
    first, second = words
    schedule = (first, second, first ^ second ^ _PARITY)
    a = stream + first
    b = namespace(words).arange(math.prod(shape), dtype=np.uint32).reshape(shape) + second
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + group
    return a ^ b


_traced_threefry = jax.jit(_threefry, static_argnums=2)


def to_uniform(words: Tensor) -> Tensor:
    """Words as uniforms strictly inside (0, 1). The two precisions agree to float32's rounding."""
    xp = namespace(words)
    scaled = (xp.asarray(words, float) + 0.5) * 2.0**-32
    return xp.minimum(scaled, 1 - float(np.finfo(scaled.dtype).epsneg))


def to_exponential(words: Array) -> Array:
    """Words as standard exponentials that keep their relative precision in both tails."""
    p = to_uniform(words)
    return jnp.where(p < 0.5, -jnp.log1p(-p), -jnp.log(to_uniform(~words)))


def to_normal(words: Tensor) -> Tensor:
    """Words as standard normals."""
    driver = driver_of(words)
    size = driver.special.erfinv(to_uniform(words << 1))
    return driver.xp.where(words >> 31 == 1, math.sqrt(2), -math.sqrt(2)) * size


def uniform(key: SameTensor, shape: Shape, stream: Count = 0) -> SameTensor:
    return cast(SameTensor, to_uniform(bits(key, shape, stream)))


def normal(key: SameTensor, shape: Shape, stream: Count = 0) -> SameTensor:
    return cast(SameTensor, to_normal(bits(key, shape, stream)))


def log_gamma(key: Array, concentration: Scalar, shape: Shape, stream: int = 0) -> Array:
    """Logs of Gamma(concentration, 1) draws, by Marsaglia and Tsang's (2000) rejection method.

    On the log scale because most Gamma(0.01, 1) draws underflow. Uses streams from `stream` up.
    """
    concentration = as_float(concentration)
    is_small = concentration < 1
    d = jnp.where(is_small, concentration + 1, concentration) - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, next_stream = state
        x = normal(key, shape, next_stream)
        w = x / jnp.sqrt(9 * d)
        log_cube = 3 * jnp.log1p(w)
        # 1 - (1 + w)**3 is expanded, so that a large concentration does not cancel its digits.
        bound = x * x / 2 + d * (log_cube - w * (3 + w * (3 + w)))
        is_accepted = jnp.log(uniform(key, shape, next_stream + 1)) < bound
        return jnp.where(jnp.isnan(found) & is_accepted, log_cube, found), next_stream + 2

    def is_unfinished(state: tuple[Array, Array]) -> Array:
        return (jnp.isnan(state[0]) & (d > 0) & jnp.isfinite(d)).any()

    start = jnp.full(shape, jnp.nan), jnp.asarray(stream + 1)
    draws = lax.while_loop(is_unfinished, attempt, start)[0] + jnp.log(d)
    return draws + jnp.where(is_small, jnp.log(uniform(key, shape, stream)) / concentration, 0.0)
