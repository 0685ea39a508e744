"""Differences and ratios of a prediction between two values of some covariates."""

import warnings

import numpy as np
import pandas as pd

from jaxcop.core.parameters import Range
from jaxcop.errors import ConvergenceWarning, InputError
from jaxcop.fitting.uncertainty import Scale
from jaxcop.lifetimes.prediction import covariates
from jaxcop.lifetimes.prediction.predictor import Predictor


def table(
    predictor: Predictor, sides: tuple[object, object], common: object, average: bool, is_ratio: bool, level: float
) -> pd.DataFrame:
    """The table of `Fit.contrast`. Both sides are taken at the same parameters, so their errors are correlated."""
    data, lifetimes = predictor.data, predictor.question.lifetimes
    given = (covariates.columns_given(x, data) for x in (*sides, common))
    first, second, shared = ({name: x for name, x in columns.items() if name in data.encoded} for columns in given)
    if first.keys() != second.keys() or not first:
        names = [", ".join(map(repr, side)) or "nothing" for side in (first, second)]
        raise InputError(f"A contrast sets the same covariates twice, but first has {names[0]} and second {names[1]}.")
    if not isinstance(common, pd.DataFrame) and (twice := sorted(first.keys() & shared.keys())):
        raise InputError(f"{twice[0]!r} is in the contrast, so leave it out of covariates.")
    parts = tuple(part for lifetime in lifetimes for part in predictor.question.parts(data, lifetime))
    if not first.keys() & covariates.variables(predictor.structure, parts):
        raise InputError(
            f"In this model {predictor.question.name} does not depend on {', '.join(map(repr, first))}, "
            "so there is nothing to contrast."
        )
    if isinstance(common, pd.DataFrame):
        shared = {name: x for name, x in shared.items() if name in predictor.structure.covariates}

    tables = []
    for lifetime in lifetimes:
        both = [predictor.rows(lifetime, shared | side, average) for side in (first, second)]
        if both[0].size != both[1].size and not average:
            raise InputError(f"first has {both[0].size} rows and second {both[1].size}, but each row needs a partner.")
        scale = predictor.quantity(lifetime).scale

        def combine(a: np.ndarray, b: np.ndarray, scale: Scale = scale) -> np.ndarray:
            a, b = scale.reported(a), scale.reported(b)
            return a / b if is_ratio else a - b

        is_signed = scale.allowed.lower < 0
        allowed = Range(0) if is_ratio and not is_signed else Range()
        summary = predictor.summary(lifetime, list(map(predictor.grid, both)), Scale(allowed), level, combine)
        if not is_ratio and (scale.reported_as or scale.allowed.is_bounded):
            summary = np.clip(summary, -1 - is_signed, 1 + is_signed)
        tables.append(predictor.labelled(lifetime, _shown(both[0].shown, both[1].shown), summary))
    found = pd.concat(tables, ignore_index=True)
    if found["estimate"].isna().any():
        message = "Some contrasts are blank, since both sides are infinite or, in a ratio, both are 0."
        warnings.warn(f"{message} predict() shows each side.", ConvergenceWarning, stacklevel=4)
    return found


def _shown(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The covariates that the sides share, and for the others a column for each side."""
    same = [name for name in first if name in second and first[name].equals(second[name])]
    apart = [side.drop(columns=same).add_suffix(suffix) for side, suffix in ((first, "_first"), (second, "_second"))]
    return pd.concat([first[same], *apart], axis=1)
