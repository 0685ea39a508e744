"""Hamiltonian Monte Carlo, with all chains in step."""

import math
from dataclasses import dataclass
from typing import ClassVar

from jaxcop.core import random
from jaxcop.core.density import Density
from jaxcop.core.drivers import Tensor
from jaxcop.errors import check_count
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.chains import Chains
from jaxcop.samplers.lockstep import STRETCH, Lockstep
from jaxcop.samplers.whitening import Whitening

#: The mean chance of acceptance that the step is tuned for.
ACCEPTANCE = 0.8


@dataclass(frozen=True)
class HMC(Sampler):
    """Hamiltonian Monte Carlo: each chain takes `warmup` transitions, and then keeps `draws`.

    The chains move in step, and the warm-up tunes one step size, one set of scales and one trajectory length from
    them all. Every later transition takes the same number of gradients. It starts from a mode and its curvature
    where those are of use, and needs neither. Up to 200 parameters its scales are a full covariance.
    """

    name: ClassVar[str] = "hmc"
    knows_modes: ClassVar[bool] = True
    draws: int = 1000
    warmup: int = 300

    def __post_init__(self) -> None:
        object.__setattr__(self, "draws", check_count("draws", self.draws))
        object.__setattr__(self, "warmup", check_count("warmup", self.warmup))

    @property
    def fills_lanes(self) -> bool:
        return False

    @property
    def effort(self) -> float:
        return 5 * (self.draws + self.warmup)

    def kept(self, chains: int) -> int:
        return self.draws

    def prepare(self, density: Density) -> Whitening:
        return Whitening.of(density)

    def sample(self, key: Tensor, density: Density, chains: int) -> Chains:
        return self.sample_prepared(key, density, chains, self.prepare(density))

    def sample_prepared(self, key: Tensor, density: Density, chains: int, prepared: Whitening) -> Chains:
        lockstep, (warm_key, main_key) = Lockstep(density, chains), random.split(key)
        tuned = lockstep.warm_up(warm_key, prepared, self.warmup, ACCEPTANCE)
        result = lockstep.draw(main_key, tuned, self.draws)[1]
        warm_up, heights = chains * STRETCH * math.ceil(self.warmup / STRETCH), (result.stats or {})["lp"]
        return result.after(warm_up, tuned.evaluations).whitened_by(prepared, heights)
