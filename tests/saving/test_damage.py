"""A damaged file is refused or computed again. It never gives other numbers."""

import shutil
from types import SimpleNamespace

import numpy as np
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

import jaxcop as jc
from jaxcop.study.checkpoints import Checkpoints

EXPONENTIAL = jc.Model(None, "exponential")


def small_study(out):
    return jc.study.run(EXPONENTIAL, {"rate": 1}, 20, methods="mle", replicates=50, out=out).summary()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, small_study(folder)


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "out")


def flipped(content, place):
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


@pytest.mark.parametrize("has_checksum", [True, False], ids=["this release", "first release"])
def test_a_checkpoint_with_a_damaged_footer_is_computed_again(has_checksum, out, finished):
    path = min(out.glob("blocks/*.parquet"))
    if not has_checksum:
        pq.write_table(pq.read_table(path).replace_schema_metadata(), path, write_page_checksum=True)
    path.write_bytes(path.read_bytes().replace(b"estimate", b"estimatd", 1))
    assert_frame_equal(small_study(out), finished[1])


def test_no_flipped_bit_changes_what_a_checkpoint_gives(out):
    path, *others = sorted(out.glob("blocks/*.parquet"))
    for other in others:
        other.unlink()
    content, cell, store = path.read_bytes(), SimpleNamespace(digest=path.name.partition("-")[0]), Checkpoints(out)
    (expected,) = store.read(cell)
    for place in range(0, len(content), 23):
        path.write_bytes(flipped(content, place))
        for columns in store.read(cell):
            np.testing.assert_equal(columns, expected)


@pytest.mark.parametrize("name", ["manifest.json", "runs.parquet"])
@pytest.mark.parametrize("damage", [lambda path: path.write_text(""), lambda path: path.unlink()], ids=["cut", "lost"])
def test_a_damaged_last_result_does_not_stop_a_study_from_resuming(name, damage, out, finished):
    damage(out / "result" / name)
    assert_frame_equal(small_study(out), finished[1])
    assert_frame_equal(jc.load(out).summary(), finished[1])


def test_a_users_file_beside_a_damaged_last_result_is_spared(out):
    (out / "result/manifest.json").write_text("")
    (out / "result/mine.parquet").write_text("mine")
    with pytest.raises(jc.InputError, match="mine.parquet"):
        small_study(out)
    assert (out / "result/mine.parquet").read_text() == "mine"


@pytest.fixture(scope="module")
def saved(finished, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    data = jc.Data(np.random.default_rng(0).exponential(size=30), np.ones(30))
    jc.mle(EXPONENTIAL, data).save(folder / "mle")
    jc.fit(EXPONENTIAL, data).save(folder / "fit")
    shutil.copytree(finished[0] / "result", folder / "study")
    return folder


@pytest.mark.parametrize("kind", ["mle", "fit", "study"])
def test_a_result_with_a_flipped_bit_in_any_file_is_refused(kind, saved, tmp_path):
    folder = shutil.copytree(saved / kind, tmp_path / kind)
    for path in folder.iterdir():
        content = path.read_bytes()
        for place in range(0, len(content), len(content) // 40):
            path.write_bytes(flipped(content, place))
            with pytest.raises(jc.InputError, match="damaged"):
                jc.load(folder)
        path.write_bytes(content)
    jc.load(folder)


@pytest.mark.parametrize("name", [b'"sha256"', b'"checksums"'])
def test_damage_to_a_checksums_name_does_not_pass_for_an_old_file(name, saved, tmp_path):
    path = shutil.copytree(saved / "mle", tmp_path / "fit") / "manifest.json"
    path.write_bytes(path.read_bytes().replace(name, flipped(name, 2)))
    with pytest.raises(jc.InputError, match="damaged"):
        jc.load(path.parent)


def test_other_line_ends_in_a_manifest_are_no_damage(saved, tmp_path):
    path = shutil.copytree(saved / "mle", tmp_path / "fit") / "manifest.json"
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert jc.load(path.parent).estimates == jc.load(saved / "mle").estimates
