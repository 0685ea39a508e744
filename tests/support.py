"""What several test modules use."""

import json
import os
import warnings
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import numpy as np
import pytest

import jaxcop as jc
from jaxcop.engine import program

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
EYES_CSV = ROOT / "jaxcop" / "datasets" / "retinopathy.csv"
EYES_COLUMNS = {"time": "futime", "event": "status", "pair": "id", "member": "trt", "members": [1, 0]}
FROM_R = json.loads((REFERENCE / "from_r.json").read_text())

VAGUE = {"shape": "gamma(0.01, 0.01)", "rate": "gamma(0.01, 0.01)"}
PAPER_MODEL = jc.Model("amh", "weibull", priors=VAGUE)
NAMES = ("shape_1", "rate_1", "shape_2", "rate_2", "dependence")
TRUTHS = {
    "D1": dict(zip(NAMES, (2, 1, 3, 1, 0.5), strict=True)),
    "D2": dict(zip(NAMES, (1, 2, 2, 0.5, -0.75), strict=True)),
    "D3": dict(zip(NAMES, (0.75, 1.5, 1, 2, 0.05), strict=True)),
    "D4": dict(zip(NAMES, (1.8, 2.4, 2.2, 1.2, 0.95), strict=True)),
}
D1 = TRUTHS["D1"]
SINGLE = jc.Model(None, "weibull")
SINGLE_TRUTH = {"shape": 2.0, "rate": 1.0}
# Kept apart from the programs of the other tests.
_OPTIMISED_PROGRAMS = lru_cache(maxsize=256)(program._shared.__wrapped__)


def reference(start):
    """The case of fits.json whose title starts so."""
    cases = json.loads((REFERENCE / "fits.json").read_text())
    (case,) = (case for title, case in cases.items() if title.startswith(start))
    return case


def shared_file(name):
    if (bundled := EYES_CSV.with_name(name)).exists():
        return bundled
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with jaxcop, and ../shared/data is absent")
    return path


@contextmanager
def doubts_allowed():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.ConvergenceWarning)
        yield


@contextmanager
def users_options():
    """Programs are compiled with the options that users get, which take the place of those in XLA_FLAGS."""
    has_old_emitters = "fusion_emitters" in os.environ["XLA_FLAGS"]
    options = program._TUNING | ({"xla_cpu_use_fusion_emitters": True} if has_old_emitters else {})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "_CPU_OPTIONS", options)
        patch.setattr(program, "_shared", _OPTIMISED_PROGRAMS)
        yield


def assert_posterior(fit, expected, share=0.01, ridge=()):
    """Means and sds within four Monte Carlo errors, plus the reference's own `share` of an sd."""
    table = fit.summary()
    for name, mean in expected["mean"].items():
        row, sd, draws = table.loc[name], expected["sd"][name], fit.draws[name]
        assert abs(row["mean"] - mean) < 4 * row["mcse"] + (0.02 if name in ridge else share) * sd, name
        kurtosis = np.mean(((draws - draws.mean()) / draws.std()) ** 4)
        error = sd * np.sqrt((kurtosis - 1) / (4 * row["ess"]))
        assert abs(row["sd"] - sd) < 4 * error + (0.15 if name in ridge else share) * sd, name


def assert_moments(fit, exact):
    """`exact` gives some parameters' mean and sd."""
    assert_posterior(fit, {what: {k: x[j] for k, x in exact.items()} for j, what in enumerate(("mean", "sd"))}, share=0)


def assert_maximum(fit, expected):
    """To the digits that the reference gives."""
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3)
    for name, value in expected["estimate"].items():
        assert fit.estimates[name] == pytest.approx(value, rel=2e-4, abs=6e-5), name


def simulated_eyes(n=200):
    """Uncensored Clayton pairs, the first member treated: times, events and the treatment."""
    r, trt = np.random.default_rng(0), np.tile([1.0, 0.0], (n, 1))
    hazards = np.log1p(r.exponential(size=(n, 2)) / r.gamma(0.5, size=(n, 1))) / 2
    return hazards * np.exp(0.7 * trt), np.ones((n, 2)), trt


def clayton_hazards(rng, n, size, theta):
    """Unit exponentials, tied within a row by Clayton's survival copula; and the rows' frailties."""
    frailty = rng.gamma(1 / theta, theta, (n, 1))
    return np.log1p(theta * rng.exponential(size=(n, size)) / frailty) / theta, frailty[:, 0]
