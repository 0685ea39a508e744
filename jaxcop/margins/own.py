"""A user's margin, as it behaved when a public call was made."""

from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxcop.core.families import OwnFamily
from jaxcop.core.parameters import Params
from jaxcop.core.snapshots import Arguments
from jaxcop.margins.base import Margin


def _log_time(generator: np.random.Generator) -> Arguments:
    return (generator.choice([1.0, 4.0]) * generator.normal(),)


def _number(generator: np.random.Generator) -> Arguments:
    return (generator.normal(),)


class OwnMargin(OwnFamily, Margin):
    _methods = dict.fromkeys(("log_cumulative_hazard", "cumulative_hazard", "log_hazard"), _log_time) | {
        "log_time": _number
    }
    _checked = ("cumulative_hazard", "log_hazard")
    _attributes = ("proportional", "is_power_law", "breaks")

    def __init__(self, margin: Margin) -> None:
        super().__init__(margin)
        if margin.defines("derived"):
            self._code["derived"] = self._snapshot("derived", partial(_derived, margin), lambda _: ())
        if margin.defines("ratios"):
            self._code["ratios"] = self._snapshot("ratios", partial(_ratios, margin), _number)
        if any(declared.offset for declared in self.parameters.values()):
            self._code["offsets"] = self._snapshot("offsets", partial(_offsets, margin), _log_time)

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return self._call("log_cumulative_hazard", log_t, params)

    def cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return self._call("cumulative_hazard", log_t, params)

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        return self._call("log_hazard", log_t, params)

    def log_time(self, log_h: Array, params: Params) -> Array:
        return self._call("log_time", log_h, params)

    def derived(self, params: Params) -> dict[str, Array]:
        # These are not broadcast, since a result's shape tells whether it varies with covariates.
        return dict(self._code["derived"](self._own_params(params))) if "derived" in self._code else {}

    def ratios(self, name: str, coefficient: Array, params: Params) -> dict[str, Array]:
        if "ratios" not in self._code:
            return super().ratios(name, coefficient, params)
        return dict(self._code["ratios"](coefficient, self._own_params(params))[name])


def _derived(margin: Margin, params: Params) -> list[tuple[str, Array]]:
    """As a list, because JAX would sort a mapping, whose order is that of a summary's rows."""
    return list(margin.derived(params).items())


def _ratios(margin: Margin, coefficient: Array, params: Params) -> dict[str, list[tuple[str, Array]]]:
    return {name: list(margin.ratios(name, coefficient, params).items()) for name in margin.parameters}


def _offsets(margin: Margin, log_m: Array, params: Params) -> list[Any]:
    return [declared.offset(params, log_m) for declared in margin.parameters.values() if declared.offset]
