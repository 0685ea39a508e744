"""Bundled data."""

import csv
from importlib import resources

import numpy as np

from jaxcop.data import Data

__all__ = ["retinopathy"]


def retinopathy() -> Data:
    """Months to loss of vision in both eyes of 197 diabetic patients.

    Member 1 is the laser-treated eye and member 2 the control. The covariates are `adult` (1 if
    the diabetes began in adulthood), `type`, `age` at diagnosis, `laser`, the treated `eye`, and
    for each member `trt` and a `risk` score.

    Source: the Diabetic Retinopathy Study; Huster, Brookmeyer and Self (1989), Biometrics 45,
    145-156; as published in R's survival package 3.5-3 under the LGPL (>= 2).
    """
    with resources.files(__name__).joinpath("retinopathy.csv").open(encoding="utf-8") as file:
        eyes = sorted(csv.DictReader(file), key=lambda row: (int(row["id"]), -int(row["trt"])))

    def column(name: str, kind: type = float) -> np.ndarray:
        return np.array([kind(row[name]) for row in eyes]).reshape(-1, 2)

    covariates = {name: column(name, str)[:, 0] for name in ("type", "laser", "eye")}
    covariates |= {"adult": covariates["type"] == "adult", "age": column("age")[:, 0]}
    covariates |= {"trt": column("trt"), "risk": column("risk")}
    labels = {"members": ("treated", "control"), "ids": column("id", int)[:, 0]}
    return Data(column("futime"), column("status"), covariates, **labels)  # type: ignore[arg-type]
