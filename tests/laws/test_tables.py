"""The laws' own tables are whole: every public argument and result is in them, and every pair of kinds meets."""

import inspect
import itertools

import pytest

import jaxcop as jc
from jaxcop.lifetimes.prediction.questions import QUANTITIES
from tests.laws import kinds, results
from tests.laws.kinds import Crossing
from tests.laws.test_studies import TABLES

LAYOUT = "pair"
#: For each argument that shapes a result, the kind or the lifetime through which the laws try it.
ARGUMENTS = {
    **dict.fromkeys(("model", "data", "time", "event", "copula", "margins", "truth", "n"), LAYOUT),
    **dict.fromkeys(("ids", "members", "missing"), LAYOUT),
    **dict.fromkeys(("cluster", "clustered", "cluster_size"), "cluster"),
    **dict.fromkeys(("upper", "censoring"), "intervals"),
    **dict.fromkeys(("formulas", "covariates"), "formulas"),
    **dict.fromkeys(("parameters", "log_likelihood", "log_prior", "simulate", "name", "priors"), "target"),
    **dict.fromkeys(("derived", "draw_prior"), "target"),
    **{name: name for name in ("terminal", "entry", "weights", "cure", "shared", "fixed")},
    **dict.fromkeys(("quantity", "times", "p", "member", "level"), "own"),
    **dict.fromkeys(("first", "second", "ratio", "as_in_predict", "expression", "taus"), "own"),
    **dict.fromkeys(("start", "subject"), "spells"),
    "two_step": "two_steps",
    "robust": "robust",
    "alive_at": "alive",
    "average": "averaged",
    "failed_at": "partner_failed",
    "survived_to": "partner_survived",
}
#: The arguments that say how a result is computed, shown or kept. Each has tests of its own.
SETTINGS = {
    *("sampler", "chains", "seed", "precision", "device", "start", "progress", "layout", "executor", "out", "path"),
    *("methods", "replicates", "only", "fit", "criteria", "estimate", "interval", "extra", "draws", "outliers"),
    "arrays",
}
#: The members of a result that repeat its `summary`, or say what it is of.
DESCRIPTIONS = {
    *("model", "ran", "estimates", "loglik", "aic", "bic", "covariance"),
    *("from_chains", "from_maximum", "from_batches"),
}
ROUTES = {"save", "replay"}


def public(kind):
    return {name for name in dir(kind) if not name.startswith("_")} - DESCRIPTIONS - ROUTES


@pytest.mark.parametrize(
    ("kind", "table"),
    [(jc.MLEFit, results.OF_MAXIMUM), (jc.BayesFit, results.OF_POSTERIOR), (jc.study.StudyResult, TABLES)],
)
def test_every_public_method_is_a_result(kind, table):
    assert public(kind) <= {name.split()[0] for name in table}


def test_every_predicted_quantity_is_a_result():
    assert QUANTITIES.keys() == results.QUANTITIES.keys()


def test_every_argument_is_a_kind_or_a_setting():
    methods = [getattr(kind, name) for kind in (jc.MLEFit, jc.BayesFit) for name in public(kind) | {"save"}]
    for function in (jc.Model, jc.Data, jc.Target, jc.fit, jc.mle, jc.simulate, jc.study.run, *methods):
        assert inspect.signature(function).parameters.keys() - {"self"} <= ARGUMENTS.keys() | SETTINGS, function
    assert set(ARGUMENTS.values()) <= {*kinds.KINDS, *results.LIFETIMES}


def test_every_pair_of_kinds_meets_in_the_sample_or_is_refused():
    met = {frozenset(pair) for name in kinds.SAMPLE for pair in itertools.combinations(Crossing(name).kinds, 2)}
    for pair in itertools.combinations((*kinds.LAYOUTS, *kinds.FEATURES), 2):
        assert frozenset(pair) in met or pair in kinds.REFUSED or pair in kinds.ALTERNATIVES, pair
