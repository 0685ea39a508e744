"""One cell of a study: a truth, a size and a censoring, fitted by one model and one method."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxcop.core.method import Method
from jaxcop.core.outline import Specification
from jaxcop.fitting import methods
from jaxcop.saving import descriptions
from jaxcop.simulation.censoring import Censoring
from jaxcop.study.estimator import Estimator
from jaxcop.study.replicate import Replicate


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell, and how its replicates are run.

    Attributes:
        labels: How the tables name it.
        model: The fitted model, with its priors.
        address: All that its random numbers depend on, beside a replicate's number.
        true_values: Of each reported quantity; NaN where the fitted model's has no counterpart.
    """

    labels: dict[str, Any]
    model: Specification
    replicate: Replicate
    truth: dict[str, float]
    censoring: Censoring
    address: list[Any]
    precision: str
    batch_size: int
    true_values: tuple[float, ...]

    @cached_property
    def priors(self) -> Any:
        return self.replicate.priors_of(self.model)

    @property
    def digest(self) -> str:
        """Names its checkpoints. Labels count only for a user's code, which nothing else tells apart."""
        method = self.replicate.method
        identity: list[Any] = [self.address, self.model.to_dict(), describe_method(method), self.precision]
        if isinstance(method, Estimator) or method.own_code or descriptions.own_families(self.model):
            identity += [self.labels.get("model"), self.labels["method"]]
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]


def describe_method(method: Method) -> str:
    return method.describe() if isinstance(method, Estimator) else methods.describe(method)
