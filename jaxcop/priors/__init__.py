"""Prior distributions. Each can also be written as text, such as `"gamma(0.1, 0.1)"`.

A prior's numbers are arguments of a compiled program, so changing them compiles nothing.
"""

from jaxcop.core import calls
from jaxcop.errors import InputError
from jaxcop.priors.base import NAMES, Prior
from jaxcop.priors.base import fitted_to as fitted_to
from jaxcop.priors.base import transform as transform
from jaxcop.priors.base import within_support as within_support
from jaxcop.priors.joint import LKJ, Dirichlet, JointPrior
from jaxcop.priors.scalar import Beta, Cauchy, Exponential, Gamma, InverseGamma, LogNormal, Normal, StudentT, Uniform

__all__ = [
    "LKJ",
    "Beta",
    "Cauchy",
    "Dirichlet",
    "Exponential",
    "Gamma",
    "InverseGamma",
    "LogNormal",
    "Normal",
    "Prior",
    "StudentT",
    "Uniform",
]

#: The distributions of one number.
BY_NAME: dict[str, type[Prior]] = {name: kind for kind, name in NAMES.items() if not issubclass(kind, JointPrior)}


def resolve(prior: Prior | str) -> Prior:
    """A prior from its text or itself."""
    if isinstance(prior, Prior):
        return prior
    if not isinstance(prior, str):
        raise InputError(f"A prior is text such as 'gamma(1, 0.2)' or a Prior, not {prior!r}.")
    return calls.build("prior", prior, {name: kind for kind, name in NAMES.items()})
