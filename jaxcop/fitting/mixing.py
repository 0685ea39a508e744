"""Why a posterior's status is not `ok`, in plain words."""

import numpy as np
import pandas as pd

from jaxcop.core.method import Status
from jaxcop.samplers import HMC, NUTS, Auto
from jaxcop.samplers.base import Sampler
from jaxcop.samplers.chains import MAX_DIVERGENT, MISSED_MODE, Chains
from jaxcop.samplers.two_step import TwoStep

# At most so many parameters are named, each this many standard errors from where it is at other draws.
_MOST_NAMED, _LEAST_Z = 3, 3.0


def mixing_notes(status: Status, table: pd.DataFrame, sampler: Sampler, chains: Chains) -> list[str]:
    """`table` has the diagnostics of the free parameters."""
    if status == Status.ok:
        return []
    if status == Status.failed:
        return ["The sampler failed: the posterior density was not finite at any start."]
    if chains.misses_a_mode:
        return [
            f"The chains have not mixed: {MISSED_MODE}, so the summaries describe only a part of it. "
            "A model that fits badly often has several modes: check its margins. jc.mle finds the highest."
        ]
    diverges = chains.divergences > MAX_DIVERGENT
    faults = [_divergences(chains, table.index)] if diverges else []
    faults += [] if chains.is_trusted else ["the sampler saw signs of a region that it missed"]
    if not (table["ess"] >= sampler.min_ess).all():
        faults.append(f"the ESS of {table['ess'].idxmin()} is {table['ess'].min():.0f}, under {sampler.min_ess:g}")
    nesting = sampler.nesting(chains.draws.shape[1])
    if (table["rhat"] > nesting.max_rhat).any():
        kind, worst = "nested R-hat" if nesting.size > 1 else "R-hat", table["rhat"].idxmax()
        faults.append(f"the {kind} of {worst} is {table['rhat'][worst]:.3f}, over {nesting.max_rhat:.4g}")
    return [f"The chains have not mixed: {'; '.join(faults)}. {_advice(sampler, bool(diverges))}"]


def _advice(sampler: Sampler, diverges: bool) -> str:
    inner = sampler.sampler if isinstance(sampler, TwoStep) else sampler
    if diverges:
        advice = "The density bends too sharply there for the step. Write a hierarchical model non-centred, and "
        advice += "declare a hard limit as a parameter's range."
        return advice if isinstance(inner, Auto) else f"{advice} Or take smaller steps, as 'auto' does."
    if isinstance(inner, Auto | NUTS):
        return "Check that the data identify the model."
    return "Run longer, or use 'auto'." + " More chains tune it better." * isinstance(inner, HMC)


def _divergences(chains: Chains, names: pd.Index) -> str:
    """Their number, and the parameters whose ranks at those draws differ most from the others'."""
    flags = np.ravel((chains.stats or {})["diverging"])
    count, draws = int(flags.sum()), np.reshape(chains.draws, (len(names), -1))
    told = f"{count} of the {flags.size} draws follow a divergence"
    if count == flags.size:
        return told
    ranks = (pd.DataFrame(draws.T).rank().to_numpy() - 0.5) / flags.size - 0.5
    # Both are uniform: a parameter may be low or high at the divergences, or far out on either side.
    level, extremity = ranks[flags].mean(0), 2 * abs(ranks[flags]).mean(0) - 0.5
    scores = np.maximum(abs(level), extremity) * (12 * count / (1 - count / flags.size)) ** 0.5
    places = np.where(extremity > abs(level), "far out", np.where(level < 0, "low", "high"))
    chosen = [k for k in np.argsort(-scores)[:_MOST_NAMED] if scores[k] > max(_LEAST_Z, scores.max() / 2)]
    if not chosen:
        return f"{told}, perhaps more often where {names[scores.argmax()]} is {places[scores.argmax()]}"
    return f"{told}, mostly where {' and '.join(f'{names[k]} is {places[k]}' for k in chosen)}"
