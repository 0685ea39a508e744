"""What a diagnostic needs to take a user's draws. A study's own draws need none of it, and skip its cost."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcop.core.drivers import Tensor, driver_of, namespace
from jaxcop.diagnostics.geyer import as_chains
from jaxcop.errors import InputError

_SHAPES = "(draws,), (chains, draws) or (chains, draws, k)"
Result = TypeVar("Result")


def guarded(
    diagnostic: Callable[..., Result], is_ordinal: bool = False, has_unit: bool = False
) -> Callable[..., Result]:
    """A diagnostic that takes vectors, NaN and draws of any magnitude, and returns JAX arrays.

    Args:
        is_ordinal: Whether it works on the draws' order, so that they may be infinite and need no scaling.
        has_unit: Whether its result is in the draws' unit.
    """

    @wraps(diagnostic)
    def public(draws: ArrayLike, *arguments: object, **keywords: object) -> Result:
        chains = _checked(draws)
        driver, xp = driver_of(chains), namespace(chains)

        def of_component(chains: Tensor) -> Result:
            if is_ordinal:
                is_valid, found = ~xp.isnan(chains).any(), diagnostic(chains, *arguments, **keywords)
            else:
                # Squares of tiny or huge draws would leave the range. A power of two changes no digit.
                is_valid, power = xp.isfinite(chains).all(), xp.frexp(xp.abs(chains).max())[1]
                found = diagnostic(xp.ldexp(chains, -power), *arguments, **keywords)
                found = xp.ldexp(found, power) if has_unit else found
            return jax.tree.map(lambda x: xp.where(is_valid, x, np.nan), found)

        def with_components_last(x: Tensor) -> Tensor:
            return xp.moveaxis(x, 0, -1).reshape(*x.shape[1:], *chains.shape[2:])

        with np.errstate(all="ignore"):
            if chains.ndim == 2:
                return jax.tree.map(jnp.asarray, of_component(chains))
            each = driver.map(of_component, xp.moveaxis(chains.reshape(*chains.shape[:2], -1), 2, 0))
            return jax.tree.map(lambda x: jnp.asarray(with_components_last(x)), each)

    public.__doc__ = f"{inspect.getdoc(diagnostic)}\n\n`draws` are one quantity's, and have the shape {_SHAPES}."
    return public


def _checked(draws: ArrayLike) -> Tensor:
    try:
        chains = as_chains(draws)
    except (TypeError, ValueError) as error:
        raise InputError(f"draws must be an array of numbers, of shape {_SHAPES}.") from error
    if chains.size == 0:
        raise InputError(f"draws is empty. Its shape must be {_SHAPES}.")
    return chains
