"""Opening saved results."""

import pkgutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcop.errors import InputError
from jaxcop.saving import folders

# Each kind of result opens itself. Its class is imported only if such a result is met.
_KINDS = {"bayes_fit": "jaxcop:BayesFit", "mle_fit": "jaxcop:MLEFit", "study": "jaxcop.study:StudyResult"}

if TYPE_CHECKING:
    from jaxcop.fitting.base import Fit
    from jaxcop.study.result import StudyResult


def load(path: folders.PathLike, families: Sequence[object] = ()) -> "Fit | StudyResult":
    """Open a saved fit or study, or the `out` folder of a finished study. A damaged one is refused.

    Args:
        families: Your own copulas, margins, targets or samplers that the result used. The tables open without
            them; predictions and replays need them.
    """
    folder = Path(path)
    if not folder.exists():
        raise InputError(f"There is no saved result at {folder}.")
    if (folder / folders.STUDY_IDENTITY).exists():
        folder /= folders.STUDY_RESULT
        if not folder.exists():
            raise InputError(f"The study in {path} is unfinished. Run it again to resume.")
    try:
        manifest, tables = folders.read(folder)
        return pkgutil.resolve_name(_KINDS[manifest["kind"]])._load(manifest, tables, families)
    except (KeyError, TypeError) as error:
        raise InputError(f"The saved result in {path} is damaged ({error!r}).") from error
