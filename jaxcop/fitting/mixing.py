"""Why a posterior's status is not `ok`, in plain words."""

import pandas as pd

from jaxcop.core.method import Status
from jaxcop.samplers import NUTS, Auto
from jaxcop.samplers.base import MISSED_MODE, Chains, Sampler
from jaxcop.samplers.two_step import TwoStep


def mixing_notes(status: Status, table: pd.DataFrame, sampler: Sampler, chains: Chains) -> list[str]:
    if status == Status.failed:
        return ["The sampler failed: the posterior density was not finite at any start."]
    if chains.misses_a_mode:
        return [
            f"The chains have not mixed: {MISSED_MODE}, so the summaries describe only a part of it. "
            "A model that fits badly often has several modes: check its margins. jc.mle finds the highest."
        ]
    faults = [] if chains.is_trusted else ["the sampler saw signs of a region that it missed"]
    if not (table["ess"] >= sampler.min_ess).all():
        faults.append(f"the ESS of {table['ess'].idxmin()} is {table['ess'].min():.0f}, under {sampler.min_ess:g}")
    nesting = sampler.nesting(chains.draws.shape[1])
    if (table["rhat"] > nesting.max_rhat).any():
        kind, worst = "nested R-hat" if nesting.size > 1 else "R-hat", table["rhat"].idxmax()
        faults.append(f"the {kind} of {worst} is {table['rhat'][worst]:.3f}, over {nesting.max_rhat:.4g}")
    is_auto = isinstance(sampler.sampler if isinstance(sampler, TwoStep) else sampler, Auto | NUTS)
    advice = "Check that the data identify the model." if is_auto else "Run longer, or use 'auto'."
    return [] if status == Status.ok else [f"The chains have not mixed: {'; '.join(faults)}. {advice}"]
