"""A loaded posterior has its clusters in the order in which they were fitted."""

import json
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc

pytestmark = pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")


def fitted(label):
    rng = np.random.default_rng(0)
    times = np.log1p(rng.exponential(size=(30, 2)) / rng.gamma(0.5, size=(30, 1))) / 2
    labels = np.array([label(k) for k in range(30)], dtype=object).repeat(2)
    data = jc.Data(times.ravel(), np.ones(60), cluster=labels, weights=1 + np.arange(30) % 3)
    post = jc.fit(jc.Model("clayton", "exponential", clustered=True), data)
    # A table with a row for each cluster is saved once it has been computed.
    post.criteria()
    return post


def assert_same(loaded, post):
    assert list(map(str, loaded.data.ids)) == list(map(str, post.data.ids))
    np.testing.assert_array_equal(loaded.data.weights, post.data.weights)
    assert loaded.criteria() == pytest.approx(post.criteria())


@pytest.mark.parametrize("label", [int, str, lambda k: Fraction(k, 3), lambda k: k * 10**30])
def test_the_order_survives_saving_twice(label, tmp_path):
    (post := fitted(label)).save(tmp_path / "first")
    jc.load(tmp_path / "first").save(tmp_path / "second")
    assert_same(jc.load(tmp_path / "first"), post)
    assert_same(jc.load(tmp_path / "second"), post)


@pytest.mark.parametrize("label", [int, str])
def test_the_order_is_found_again_in_a_file_of_the_first_release(label, tmp_path):
    """It saved numbers and text alike, as text, with no checksums."""
    (post := fitted(label)).save(tmp_path)
    table = pd.read_parquet(tmp_path / "data.parquet")
    table.drop(columns="cluster_place").astype({"cluster": str}).to_parquet(tmp_path / "data.parquet")
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    del manifest["sha256"], manifest["checksums"]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    assert_same(jc.load(tmp_path), post)
