"""What commands say. Results go to standard output, and all else to standard error."""

import sys
from typing import Any

import jaxcop as jc
from jaxcop.cli.translate import Options, pick


def show(table: Any, options: Options, heading: list[str] | None = None) -> None:
    kind = options.get("format", "table")
    if heading is not None and kind == "table":
        print(*heading, "", sep="\n")
    elif heading:
        note("\n".join(heading))
    sys.stdout.write(jc.report.table(table, kind))
    sys.stdout.flush()


def note(message: str) -> None:
    print(message, file=sys.stderr)


def warn_of_idle(options: Options, names: str, where: str) -> None:
    for name in sorted(pick(options, names)):
        note(f"warning: --{name.replace('_', '-')} has no effect {where}.")
