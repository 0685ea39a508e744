"""One cell of a study: a truth, a size and a censoring, fitted by one model and one method."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxcop.core.method import Method
from jaxcop.core.population import Scheme
from jaxcop.core.problem import Problem, Specification
from jaxcop.core.snapshots import Evidence
from jaxcop.fitting import evidence, methods
from jaxcop.samplers import Sampler
from jaxcop.study import simulating
from jaxcop.study.estimator import Estimator
from jaxcop.study.replicate import ProgramSpec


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
    spec: ProgramSpec
    truth: dict[str, float]
    censoring: Scheme
    address: list[object]
    precision: str
    batch_size: int
    true_values: tuple[float, ...]

    def __post_init__(self) -> None:
        if self.spec.has_evidence:
            evidence.check_proper(self.problem)

    @property
    def problem(self) -> Problem:
        """The fitted model with its priors, laid out for the population."""
        return self.spec.population.problem_of(self.model)

    @cached_property
    def priors(self) -> object:
        """The priors as the program takes them, if its method has a use for them."""
        return self.problem.prior_arguments() if isinstance(self.spec.method, Sampler) else {}

    @property
    def digest(self) -> str:
        """Names its checkpoints. Labels count only for a user's code, which nothing else here tells apart."""
        method = self.spec.method
        return self.digest_with(describe_method(method), method.is_own or bool(self.model._own_parts))

    def digest_with(self, method: str, has_labels: bool) -> str:
        identity: list[object] = [self.address, self.model.to_dict(), method, self.precision]
        identity += [self.labels.get("model"), self.labels["method"]] if has_labels else []
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]

    @cached_property
    def evidence(self) -> dict[str, Evidence]:
        """What tells another process whether the user's code is that which made this cell's results."""
        population, method = self.spec.population, self.spec.method
        code = population.own_code | {f"{name}, as fitted": x for name, x in self.model._own_code.items()}
        code |= {method.own_code.what: method.own_code} if method.own_code else {}
        found = {name: x.evidence for name, x in code.items()}
        if isinstance(method, Estimator) and not method.compiled:
            data_sets = [population.as_data(x) for x in simulating.probes(population, self.truth, self.censoring)]
            found[f"The estimator {method.name}"] = method.evidence_from(data_sets)
        return found


def describe_method(method: Method) -> str:
    return method.describe() if isinstance(method, Estimator) else methods.describe(method)
