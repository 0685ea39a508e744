"""Our kernels against BlackJAX's inside the same sweeps, on one core."""

from common import begin, show, study

import jaxcop as jc

begin()
for kind in (jc.samplers.IMH, jc.samplers.RWM, jc.samplers.Slice):
    ours, twin = (study(kind(1_000, 200, backend=name), repeats=2, replicates=32)[0] for name in ("jaxcop", "blackjax"))
    show(f"{kind.name}: our sweeps a second, over BlackJAX's", twin / ours, "target above 1")
