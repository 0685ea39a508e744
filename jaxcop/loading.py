"""Opening saved results."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxcop.errors import InputError
from jaxcop.inference import files
from jaxcop.inference.bayes import BayesFit
from jaxcop.inference.likelihood_fit import MLEFit
from jaxcop.study import checkpoints
from jaxcop.study.result import StudyResult

_KINDS: dict[str, Any] = {kind._kind: kind for kind in (BayesFit, MLEFit, StudyResult)}


def load(path: files.PathLike, families: Sequence[Any] = ()) -> Any:
    """Open a saved fit or study, or the `out` folder of a finished study.

    Args:
        families: The user's own copulas and margins that the model has. The tables open without
            them; predictions and replays need them.
    """
    folder = Path(path)
    if not folder.exists():
        raise InputError(f"There is no saved result at {folder}.")
    if (folder / checkpoints.IDENTITY).exists():
        folder /= checkpoints.RESULT
        if not folder.exists():
            raise InputError(f"The study in {path} is unfinished. Run it again to resume.")
    manifest = files.read_manifest(folder / files.MANIFEST)
    try:
        return _KINDS[manifest["kind"]]._load(manifest, files.read_tables(folder, manifest), families)
    except (KeyError, TypeError) as error:
        raise InputError(f"The saved result in {path} is damaged ({error!r}).") from error
