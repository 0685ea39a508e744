"""A tree of arrays as one vector for each type of number.

XLA compiles two kernels for each array that a loop fills row by row. A replicate's results are some twenty arrays.
"""

import math
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp

from jaxcop.core.drivers import Tensor, static

Tree = TypeVar("Tree")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[Tree]):
    """`vectors` may gain leading axes, which every array then has. `layout` has each array's type and shape."""

    vectors: dict[str, Tensor]
    structure: Any = static()
    layout: tuple[tuple[str, tuple[int, ...]], ...] = static()

    @classmethod
    def of(cls, tree: Tree) -> "Packed[Tree]":
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
        layout = tuple((x.dtype.name, x.shape) for x in leaves)
        vectors = {kind: jnp.concatenate([x.ravel() for x in leaves if x.dtype.name == kind]) for kind, _ in layout}
        return cls(dict(vectors), structure, layout)

    def unpacked(self) -> Tree:
        used, leaves = dict.fromkeys(self.vectors, 0), []
        for kind, shape in self.layout:
            part = self.vectors[kind][..., used[kind] : used[kind] + math.prod(shape)]
            used[kind] += math.prod(shape)
            leaves.append(part.reshape(part.shape[:-1] + shape))
        return jax.tree.unflatten(self.structure, leaves)
