"""Distributions of one lifetime, each defined by its log cumulative hazard."""

from collections.abc import Callable

from jaxcop.core import calls
from jaxcop.errors import InputError
from jaxcop.margins.base import Margin
from jaxcop.margins.cox import Cox
from jaxcop.margins.cure import MixtureCure, PromotionCure
from jaxcop.margins.gamma import Gamma
from jaxcop.margins.generalised_gamma import GeneralisedGamma
from jaxcop.margins.gompertz import Gompertz
from jaxcop.margins.loglogistic import LogLogistic
from jaxcop.margins.lognormal import LogNormal
from jaxcop.margins.modified_weibull import ModifiedWeibull
from jaxcop.margins.piecewise import Piecewise
from jaxcop.margins.spline import Spline
from jaxcop.margins.weibull import Exponential, Rayleigh, Weibull

__all__ = [
    "Cox",
    "Exponential",
    "Gamma",
    "GeneralisedGamma",
    "Gompertz",
    "LogLogistic",
    "LogNormal",
    "Margin",
    "ModifiedWeibull",
    "Piecewise",
    "Rayleigh",
    "Spline",
    "Weibull",
]

BY_NAME: dict[str, Callable[..., Margin]] = {
    "weibull": Weibull,
    "modified_weibull": ModifiedWeibull,
    "exponential": Exponential,
    "rayleigh": Rayleigh,
    "lognormal": LogNormal,
    "loglogistic": LogLogistic,
    "log_logistic": LogLogistic,
    "gompertz": Gompertz,
    "gamma": Gamma,
    "generalised_gamma": GeneralisedGamma,
    "generalized_gamma": GeneralisedGamma,
    "piecewise": Piecewise,
    "spline": Spline,
    "cox": Cox,
}
CURES: dict[str, Callable[[Margin], Margin]] = {"promotion": PromotionCure, "mixture": MixtureCure}


def resolve(margin: Margin | str) -> Margin:
    """A margin from its name or itself."""
    if isinstance(margin, Margin):
        return margin
    if not isinstance(margin, str):
        raise InputError(f"A margin is a name or an instance of jc.Margin, not {margin!r}.")
    return calls.build("margin", margin, BY_NAME)
