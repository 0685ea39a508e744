"""A user's own estimator as a method of a study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

from jaxcop.core import digests, identity
from jaxcop.core.method import Method
from jaxcop.data import Data
from jaxcop.errors import InputError, unknown

FIELDS = ("estimate", "sd", "lower", "upper")


@dataclass(frozen=True)
class Estimator(Method):
    """A function from a `Data` to estimates.

    It returns a mapping from some of the model's parameters or derived quantities to an estimate,
    to `(estimate, sd)` for a Wald interval, or to `(estimate, sd, lower, upper)`. A replicate on
    which it raises, or gives an estimate that is not finite, counts as `failed`.

    Args:
        compiled: True for a pure JAX function, which becomes part of the study's program.
            Otherwise it is called with NumPy arrays, replicate by replicate.

    Example:
        >>> Estimator(lambda data: {"rate": data.event.sum() / data.time.sum()}, compiled=True).name
        '<lambda>'
    """

    function: Callable[[Data], Mapping[str, Any]] = field(compare=False)
    compiled: bool = False
    _token: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"An Estimator takes a function of the data, not {self.function!r}.")
        object.__setattr__(self, "_token", identity.token(self.function))

    @property
    def name(self) -> Any:  # type: ignore[override]
        return getattr(self.function, "__name__", type(self.function).__name__)

    @property
    def needs_float64(self) -> bool:
        return True

    def describe(self) -> str:
        """Its name and a digest of its source, by which a checkpoint knows it again."""
        kind = "compiled" if self.compiled else "python"
        return f"estimator {self.name} ({kind}, {digests.of_function(self.function)})"


def as_rows(returned: Any, names: Sequence[str], level: float) -> list[tuple[Any, ...]]:
    """An estimator's result as `FIELDS` for each of `names`, with NaN for what it left out."""
    if not isinstance(returned, Mapping) or not returned:
        raise InputError(f"An estimator must return a mapping such as {{{names[0]!r}: 1.0}}, not {returned!r}.")
    rows, nan = {}, float("nan")
    for name, value in returned.items():
        if name not in names:
            raise unknown("parameter from an estimator:", name, names)
        parts = tuple(value) if isinstance(value, tuple | list) else (value, nan)
        if len(parts) not in (2, 4) or any(getattr(part, "shape", ()) != () for part in parts):
            raise InputError(
                f"An estimator's {name!r} must be a number, (estimate, sd) or (estimate, sd, lower, upper)."
            )
        half = NormalDist().inv_cdf((1 + level) / 2) * parts[1]
        rows[name] = parts if len(parts) == 4 else (*parts, parts[0] - half, parts[0] + half)
    return [rows.get(name, (nan,) * len(FIELDS)) for name in names]
