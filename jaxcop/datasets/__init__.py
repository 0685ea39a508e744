"""Bundled data."""

import csv
from pathlib import Path

import numpy as np

from jaxcop.data import Data
from jaxcop.errors import check_choice

__all__ = ["path", "retinopathy"]


def path(name: str) -> Path:
    """The CSV file of a bundled data set, for `jc.read`. All four come from R's survival package (LGPL >= 2).

    - `retinopathy`: months to loss of vision in both eyes of 197 patients, a row an eye.
    - `colon`: days to recurrence (`etype` 1) and to death (`etype` 2) in a trial of 929 patients, a row an endpoint.
    - `cgd`: repeated infections in 128 patients, a row a spell from `tstart` to `tstop`.
    - `mgus2`: months to progression (`cause` 1) or death (`cause` 2), whichever came first, in 1,384 patients.

    Example:
        >>> path("colon").name
        'colon.csv'
    """
    check_choice("data set", name, ("retinopathy", "colon", "cgd", "mgus2"))
    return Path(__file__).with_name(f"{name}.csv")


def retinopathy() -> Data:
    """Months to loss of vision in both eyes of 197 diabetic patients.

    Member 1 is the laser-treated eye and member 2 the control. The covariates are `adult` (1 if
    the diabetes began in adulthood), `type`, `age` at diagnosis, `laser`, the treated `eye`, and
    for each member `trt` and a `risk` score.

    Source: the Diabetic Retinopathy Study; Huster, Brookmeyer and Self (1989), Biometrics 45,
    145-156; as published in R's survival package 3.5-3 under the LGPL (>= 2).
    """
    with path("retinopathy").open(encoding="utf-8") as file:
        eyes = sorted(csv.DictReader(file), key=lambda row: (int(row["id"]), -int(row["trt"])))

    def column(name: str, kind: type = float) -> np.ndarray:
        return np.array([kind(row[name]) for row in eyes]).reshape(-1, 2)

    covariates = {name: column(name, str)[:, 0] for name in ("type", "laser", "eye")}
    covariates |= {"adult": covariates["type"] == "adult", "age": column("age")[:, 0]}
    covariates |= {"trt": column("trt"), "risk": column("risk")}
    labels = {"members": ("treated", "control"), "ids": column("id", int)[:, 0]}
    return Data(column("futime"), column("status"), covariates, **labels)  # type: ignore[arg-type]
