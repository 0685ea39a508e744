"""Cox's (1972) margin, whose baseline hazard is left free."""

from jax import Array

from jaxcop.core.parameters import Parameter, Params, log_of
from jaxcop.errors import check_choice
from jaxcop.margins.base import Margin


class Cox(Margin):
    """`S(t) = exp(-rate * H0(t))`, where the baseline `H0` has no set form and `log(rate)` has no intercept.

    `jc.mle` finds the coefficients `rate[x]` by partial likelihood, and then any copula in a second step. Its
    methods take the log of `H0(t)` in place of the log of time, on which scale the margin is exponential.

    Args:
        ties: The rule for events at the same time: `"efron"`, or the cruder `"breslow"`.
    """

    proportional = "rate"
    parameters = {"rate": Parameter(0)}

    def __init__(self, ties: str = "efron") -> None:
        check_choice("rule for ties", ties, ("efron", "breslow"))
        self.ties = ties

    @property
    def name(self) -> str:  # type: ignore[override]
        return "cox" if self.ties == "efron" else f"cox(ties={self.ties!r})"

    def log_cumulative_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "rate") + log_t

    def log_hazard(self, log_t: Array, params: Params) -> Array:
        return log_of(params, "rate") + 0 * log_t
