"""Our kernels against BlackJAX's inside the same sweeps, on one core."""

from common import begin, show, study

import jaxcop as jc

ROUNDS = 3

begin()
# The shortest runs that get the batch size of a full-length study.
for kind, iterations in ((jc.samplers.IMH, 20_000), (jc.samplers.RWM, 20_000), (jc.samplers.Slice, 5_000)):
    # Taking turns spreads the machine's slow spells over both.
    rounds = [
        [study(kind(iterations, 1_000, backend=name), replicates=100)[0] for name in ("jaxcop", "blackjax")]
        for _ in range(ROUNDS)
    ]
    ours, twin = map(min, zip(*rounds, strict=True))
    show(f"{kind.name}: our sweeps a second, over BlackJAX's", twin / ours, "target above 1")
