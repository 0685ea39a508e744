"""Run the examples of a page, and check or rewrite the output that the page shows.

    python docs/tools/outputs.py PAGE ...            # fails if a page's output is stale
    python docs/tools/outputs.py --write PAGE ...    # rewrites its output and its figures

A `text` block that follows a `python` block is its output. Words must agree exactly, and numbers to a thousandth. After
the line `<!-- varies -->`, which marks Monte Carlo error and timings, only the words are compared.
"""

import argparse
import contextlib
import io
import math
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

_EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n(?P<varies><!-- varies -->\n)?```text\n(?P<shown>.*?)^```\n)?", re.S | re.M
)
_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[+-]?\d+)?")


def agree(shown: str, printed: str, varies: bool) -> bool:
    if _NUMBER.sub(" # ", shown).split() != _NUMBER.sub(" # ", printed).split():
        return False
    pairs = zip(_NUMBER.findall(shown), _NUMBER.findall(printed), strict=True)
    return varies or all(
        math.isclose(float(a), float(b), rel_tol=1e-3, abs_tol=1.01 * _last_digit(a)) for a, b in pairs
    )


def _last_digit(number: str) -> float:
    """How far rounding may have moved a printed number."""
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if "." in digits else 0.0


def run(page: Path, write: bool = False, files: Sequence[Path] = ()) -> list[str]:
    """What is stale in a page, which may read the `files`. With `write`, its figures and its output are replaced."""
    text, variables, stale = page.read_text(encoding="utf-8"), {"__name__": "example"}, []

    def refreshed(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(example["code"], variables)
        printed = "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())
        if not agree(example["shown"] or "", printed, bool(example["varies"])):
            stale.append(f"{page.name} shows\n{example['shown']}\nbut prints\n{printed}")
        block = f"\n{example['varies'] or ''}```text\n{printed}```\n" if printed else ""
        return f"```python\n{example['code']}```\n{block}"

    with tempfile.TemporaryDirectory() as scratch:
        for file in files:
            shutil.copy(file, scratch)
        with contextlib.chdir(scratch), pd.option_context("display.width", 120, "display.max_columns", 20):
            new = _EXAMPLE.sub(refreshed, text)
        for figure in re.findall(r"!\[[^\]]*\]\(([^)/]+)\)", text):
            if not (drawn := Path(scratch, figure)).exists():
                stale.append(f"{page.name} shows {figure}, but does not draw it.")
            elif write:
                (page.parent / figure).write_bytes(drawn.read_bytes())
    if write:
        page.write_text(new, encoding="utf-8")
    return [] if write else stale


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pages", nargs="+", type=Path)
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--files", nargs="+", type=Path, default=[], help="data sets that the pages read")
    options = parser.parse_args()
    faults = [fault for page in options.pages for fault in run(page.resolve(), options.write, options.files)]
    sys.exit("\n".join(faults) or None)
