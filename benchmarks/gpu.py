"""For a GPU owner: `python benchmarks/gpu.py > gpu.json` times every method there and on the CPU."""

import json
import sys

import jaxcop as jc

METHODS = ["auto", "nuts(draws=200, warmup=200)", "rwm(5500, 500)", "slice(5500, 500)", "mle"]

try:
    runs = [
        jc.bench.run(METHODS, [100, 1000], [64, 1024], device="gpu", reference=False),
        jc.bench.run(METHODS, [100, 1000], device="cpu", reference=False),
    ]
except jc.InputError as error:
    sys.exit(str(error))
print(*runs, sep="\n\n", file=sys.stderr)
print(json.dumps([json.loads(run.to_json()) for run in runs], indent=1))
