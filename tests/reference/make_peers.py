"""Writes peers.csv and peers.json. Needs lifelines, and Rscript with the survival package."""

import json
import subprocess
from pathlib import Path

import lifelines
import numpy as np
import pandas as pd

HERE = Path(__file__).parent
R = """
library(survival); d <- read.csv("peers.csv"); options(digits = 12)
cat(as.character(packageVersion("survival")), "\\n")
show <- function(f) cat(f$loglik[2], coef(f), f$scale, sqrt(diag(vcov(f)))[2], "\\n")
show(survreg(Surv(time, event) ~ x + group, d))
d$lower[d$lower == 0] <- NA; d$upper[is.infinite(d$upper)] <- NA
for (family in c("weibull", "lognormal", "loglogistic"))
    show(survreg(Surv(lower, upper, type = "interval2") ~ x + group, d, dist = family))
curve <- summary(survfit(Surv(entry, time, event) ~ 1, d[d$member == 1, ], conf.type = "log-log"), 1:2)
cat(curve$surv, curve$lower, curve$upper, "\\n")
"""

rng, size = np.random.default_rng(0), 300
table = pd.DataFrame({"id": np.arange(size) // 2, "member": np.arange(size) % 2 + 1})
table = table.assign(x=rng.normal(size=size).round(3), group=rng.choice(list("abc"), size))
life = 2 * rng.weibull(1.5, size) * np.exp(0.3 * table["x"] - 0.4 * (table["group"] == "b"))
end = rng.uniform(1, 5, size)
table = table.assign(time=np.minimum(life, end).round(4), event=1 * (life < end))
is_interval = (table["event"] == 1) & (rng.random(size) < 0.7)
table["lower"] = table["time"].mask(is_interval, np.floor(2 * table["time"]) / 2)
table["upper"] = table["time"].mask(is_interval, table["lower"] + 0.5).mask(table["event"] == 0, np.inf)
table["entry"] = (table["time"] * rng.uniform(-0.5, 0.7, size)).clip(lower=0).round(4)
table.to_csv(HERE / "peers.csv", index=False)

printed = subprocess.run(["Rscript", "-e", R], cwd=HERE, capture_output=True, text=True, check=True)
version, *lines = printed.stdout.splitlines()
*fits, curve = ([float(x) for x in line.split()] for line in lines)
late = lifelines.WeibullAFTFitter().fit(table, "time", "event", entry_col="entry", formula="x + group")
knots = [0.1, 1.0, 2.0, 4.0]
spline = lifelines.SplineFitter(knots).fit(table["time"], table["event"], fit_options={"ftol": 1e-15})
peers = {
    "versions": {"R survival": version.strip(), "lifelines": lifelines.__version__},
    "columns": ["loglik", "Intercept", "x", "group b", "group c", "scale", "se of x"],
    **dict(zip(["right weibull", "interval weibull", "interval lognormal", "interval loglogistic"], fits, strict=True)),
    "entry weibull": [
        late.log_likelihood_,
        *late.params_["lambda_"],
        np.exp(-late.params_["rho_"].iloc[0]),
        late.standard_errors_["lambda_"]["x"],
    ],
    "kaplan_meier at 1 and 2: survival, lower, upper": curve,
    "spline": {"knots": knots, "loglik": spline.log_likelihood_},
}
(HERE / "peers.json").write_text(json.dumps(peers, indent=1) + "\n")
