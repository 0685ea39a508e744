"""Survival copulas: `P(T1 > t1, T2 > t2) = C(S1(t1), S2(t2))`."""

from jaxcop.copulas.amh import AMH
from jaxcop.copulas.base import Copula
from jaxcop.copulas.bb1 import BB1
from jaxcop.copulas.clayton import Clayton
from jaxcop.copulas.fgm import FGM
from jaxcop.copulas.frank import Frank
from jaxcop.copulas.gaussian import Gaussian
from jaxcop.copulas.gumbel import Gumbel, PositiveStable
from jaxcop.copulas.independence import Independence
from jaxcop.copulas.joe import Joe
from jaxcop.copulas.plackett import Plackett
from jaxcop.copulas.rotated import Rotated
from jaxcop.errors import InputError, unknown

__all__ = [
    "AMH",
    "BB1",
    "FGM",
    "Clayton",
    "Copula",
    "Frank",
    "Gaussian",
    "Gumbel",
    "Independence",
    "Joe",
    "Plackett",
    "PositiveStable",
    "Rotated",
]

_KINDS = (AMH, FGM, Clayton, Frank, PositiveStable, Gumbel, Joe, Gaussian, BB1, Plackett, Independence)
BY_NAME: dict[str, Copula] = {kind().name: kind() for kind in _KINDS}


def resolve(copula: Copula | str) -> Copula:
    """A copula from its name or itself. `rotated_` before a name turns it by 180 degrees."""
    if isinstance(copula, Copula):
        return copula
    if not isinstance(copula, str):
        raise InputError(f"A copula is a name or an instance of jc.Copula, not {copula!r}.")
    name = copula.lower()
    if name.startswith("rotated_"):
        return Rotated(resolve(name.removeprefix("rotated_")))
    if name not in BY_NAME:
        raise unknown("copula", copula, [*BY_NAME, "rotated_<name>"])
    return BY_NAME[name]
