"""The examples of the README, the manual and the docstrings run."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import runpy
import shutil
import subprocess

import jax.numpy as jnp
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.lifetimes import papers
from tests.support import ROOT, doubts_allowed, shared_file

slow = pytest.mark.slow
OUTPUTS, REFERENCE = (runpy.run_path(ROOT / "docs" / "tools" / f"{name}.py") for name in ("outputs", "reference"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def run(page):
    """Yields the page's variables after each of its examples."""
    variables = {"__name__": "example"}
    for code in blocks(page, "python"):
        with doubts_allowed():
            exec(code, variables)
        yield variables


@pytest.mark.parametrize(
    "page",
    [
        "docs/extending.md",
        "docs/models.md",
        *(pytest.param(f"docs/{x}.md", marks=slow) for x in ("comparing", "benchmarks", "targets")),
    ],
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert list(run(page))


@slow
@pytest.mark.usefixtures("optimised")
def test_the_worked_examples_agree_between_mle_and_auto(tmp_path, monkeypatch):
    names = "AREDS.csv", "insem.csv", "loss.tab", "canlifins.csv"
    files = [shutil.copy(shared_file(name), tmp_path) for name in names]
    with doubts_allowed():
        assert OUTPUTS["run"](ROOT / "docs" / "examples.md", files=files) == []
    monkeypatch.chdir(tmp_path)
    for variables in run("docs/examples.md"):
        best = variables["best"]
        with doubts_allowed():
            post = jc.fit(best.model, best.data, chains=1)
        assert (best.status, post.status) == ("ok", "ok")
        table = best.summary().join(post.summary()[["median", "sd"]]).loc[list(best.parameter_names)]
        assert (abs(table["median"] - table["estimate"]) < 0.3 * table["se"]).all()
        assert (table["sd"] / table["se"]).between(0.85, 1.3).all()


@slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/tutorials/{x}.md" for x in ("trial", "sampler")),
        *(f"docs/{x}.md" for x in ("fitting", "results", "curves", "cox", "spells", "competing-risks", "studies")),
    ],
)
def test_a_page_shows_the_output_of_its_examples(page):
    with doubts_allowed():
        assert OUTPUTS["run"](ROOT / page) == []


@pytest.mark.parametrize(
    ("shown", "varies", "is_stale"),
    [("ok 0.69", False, False), ("ok 0.72", False, True), ("ok 0.72", True, False), ("failed 0.69", True, True)],
)
def test_stale_output_is_found(shown, varies, is_stale, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        f"```python\nprint('ok 0.69')\n```\n\n{'<!-- varies -->' + chr(10) if varies else ''}```text\n{shown}\n```\n"
    )
    assert bool(OUTPUTS["run"](page)) == is_stale
    OUTPUTS["run"](page, write=True)
    assert "```text\nok 0.69\n```" in page.read_text()


@slow
def test_the_site_builds_with_no_warning_and_no_broken_link():
    subprocess.run([ROOT / "scripts" / "docs"], check=True)
    pages = {page: page.read_text() for page in (ROOT / "site").rglob("*.html") if "_static" not in page.parts}
    assert len(pages) > 30
    for page, text in pages.items():
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="https?:', text), page
        for target, anchor in re.findall(r'(?:href|src)="([^":#?]*)(?:\?[^"#]*)?(?:#([^"]*))?"', text):
            found = (page.parent / target).resolve() if target else page
            assert found.exists(), (page, target)
            assert not anchor or f'id="{anchor}"' in pages[found], (page, target, anchor)


def test_every_public_name_has_a_description_of_its_own():
    listed = [name for names in REFERENCE["pages"]().values() for name in names]
    assert {name.partition(".")[0] for name in listed} == set(jc.__all__)
    members = [f"{name}.{x}" for name, names in REFERENCE["MEMBERS"].items() for x in names.split()]
    found = {name: REFERENCE["find"](name) for name in listed + members}
    texts = {name: inspect.getdoc(x) if name in members else x.__doc__ for name, x in found.items()}
    assert [name for name, text in texts.items() if len((text or "").split()) < 6 or "ikewise" in text] == []


def test_the_first_studys_sentences_follow_its_results():
    reading = runpy.run_path(ROOT / "scripts" / "first_study.py")["reading"]
    counts = {"ok": [3, 10], "not_mixed": [7, 0], "failed": [0, 0]}
    overall = pd.DataFrame({"method": ["imh", "rwm"], "rmse": [0.5, 0.4], "best": [False, True], **counts})
    text = " ".join(
        reading(overall, pd.DataFrame({"method": ["imh", "rwm"], "ess": [9, 90], "ess_per_second": [5, 2]}))
    )
    for words in ("rwm has the least", "imh the most for a second", "7 of 10 data sets", "the paper's own finding"):
        assert words in text


def test_the_toml_example_is_a_study(tmp_path):
    (tmp_path / "study.toml").write_text(*blocks("docs/studies.md", "toml"))
    assert papers.arguments(papers.specification(os.fspath(tmp_path / "study.toml")))["model"] == jc.Model(
        "amh", "weibull"
    )


def test_the_api_page_has_every_public_name_with_its_signature():
    page, public = (ROOT / "docs" / "api.md").read_text(), {}
    for name in jc.__all__:
        found = getattr(jc, name)
        public |= (
            {f"{name}.{x}": getattr(found, x) for x in found.__all__} if inspect.ismodule(found) else {name: found}
        )
    for name, found in public.items():
        calls = re.findall(rf"`{re.escape(name)}(\(.*?\))`", page)
        assert calls or f"`{name}`" in page, name
        if calls:
            bare = [p.replace(annotation=p.empty) for p in inspect.signature(found).parameters.values()]
            assert calls[0] == str(inspect.Signature(bare)), name


def test_links_lead_to_files():
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").rglob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_docstring_examples_run():
    names = [m.name for m in pkgutil.walk_packages(jc.__path__, "jaxcop.") if not m.name.endswith("__main__")]
    known = {"jnp": jnp, "Parameter": jc.Parameter}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=known) for name in names]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


def test_the_architecture_names_files_that_exist():
    paths = re.findall(r"`([a-z_/]+(?:\.py|/))`", (ROOT / "docs" / "architecture.md").read_text())
    assert len(paths) > 30
    assert [x for x in paths if not ((ROOT / "jaxcop" / x).exists() or (ROOT / x).exists())] == []
