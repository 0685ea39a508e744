"""Whether a default prior moves a `Target`'s answer.

The defaults that favour a scale are normal, in the parameter or in its log. If the posterior is about normal there too,
with a mean `m` and an sd `s`, then a prior N(0, r**2) supplies `s**2 / r**2` of its precision. Weakening that prior
moves the mean by `m * s / r**2` sds, to first order. Both come from the draws alone.
"""

from collections.abc import Mapping

import numpy as np

from jaxcop.priors import LogNormal, Normal, resolve

# The move of a mean in posterior sds, and the share of the precision, above which a prior is said to matter.
_MOVE, _SHARE = 0.3, 2 / 3
_NAMED = 5


def doubts(defaults: Mapping[str, str], values: Mapping[str, np.ndarray]) -> list[str]:
    """A warning about the entries whose default priors, given as text, matter to their draws."""
    priors = {text: resolve(text) for text in set(defaults.values())}
    swayed = [name for name, text in defaults.items() if _matters(priors[text], values[name])]  # type: ignore[arg-type]
    if not swayed:
        return []
    named = ", ".join(f"{name} ~ {defaults[name]}" for name in swayed[:_NAMED])
    more = f", and {len(swayed) - _NAMED} more" if len(swayed) > _NAMED else ""
    return [
        f"A default prior moves the answer ({named}{more}): the data do not outweigh it. "
        "Give priors={...} that suit the scale of your problem."
    ]


def _matters(prior: Normal | LogNormal, draws: np.ndarray) -> bool:
    x, sd = (np.log(draws), prior.sdlog) if isinstance(prior, LogNormal) else (draws, prior.sd)
    return bool(abs(x.mean()) * x.std() > _MOVE * sd**2 or x.var() > _SHARE * sd**2)
