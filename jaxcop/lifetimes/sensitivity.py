"""How an answer moves over fixed values of Kendall's tau, where the data cannot tell it (Zheng and Klein, 1995)."""

from collections.abc import Iterator

import numpy as np

from jaxcop import copulas
from jaxcop.copulas import Copula
from jaxcop.errors import InputError, check_number
from jaxcop.lifetimes.model import Model


def models(model: Model, taus: object, copula: Copula | str | None) -> Iterator[tuple[float, Model]]:
    """The model with its dependence fixed at each tau. All are checked before the first is given."""
    if model.copula is None:
        raise InputError("A sensitivity analysis varies the copula, but the model has one lifetime.")
    if not (values := [check_number("A Kendall's tau", tau) for tau in np.ravel(np.asarray(taus, object))]):
        raise InputError("taus must list some values of Kendall's tau, as in [0, 0.25, 0.5].")
    usual = "frank" if isinstance(model.copula, copulas.Independence) else model.copula
    family, own = copulas.resolve(copula or usual), {*model.copula.parameters, "kendall_tau"}
    # What the model says of its copula's parameters gives way to the fixed tau.
    settings = {
        name: {key: x for key, x in getattr(model, name).items() if key.partition("[")[0] not in own}
        for name in ("priors", "formulas", "fixed")
    }
    independent = model.replace(copula="independence", **settings)
    changed = [
        independent.replace(copula=family, fixed=settings["fixed"] | {"kendall_tau": tau}) if tau else independent
        for tau in values
    ]
    return zip(values, changed, strict=True)
