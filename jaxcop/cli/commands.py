"""Which function runs each command, and what comes before them all."""

import argparse

import jaxcop as jc
from jaxcop.cli import console, fits, outputs, saved, studies

_COMMANDS = {
    "fit": fits.fit,
    "compare": fits.compare,
    "test": fits.test,
    "predict": saved.predict,
    "report": saved.report,
    "simulate": studies.simulate,
    "study": studies.study,
    "sample-size": studies.sample_size,
    "bench": studies.bench,
}


def run(arguments: argparse.Namespace) -> None:
    options = vars(arguments)
    # A benchmark times compilation, so it must not find its programs on disk.
    if not options.get("no_cache") and options["command"] != "bench":
        try:
            jc.enable_cache()
        except OSError as error:
            console.note(f"Compiled programs will not be kept: {error}.")
    checks = {"report": outputs.check_report, "plot": outputs.check_plot, "forest": outputs.check_plot}
    checks |= {"out": outputs.check_folder} if options["command"] in ("fit", "study") else {}
    for name in checks.keys() & options.keys():
        checks[name](options[name])
    _COMMANDS[options["command"]](options)
