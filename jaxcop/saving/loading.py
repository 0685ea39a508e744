"""Opening saved results."""

import pkgutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcop.errors import InputError
from jaxcop.saving import data_sets, folders

# Each kind of result opens itself. Its class is imported only if such a result is met.
_KINDS = {"bayes_fit": "jaxcop:BayesFit", "mle_fit": "jaxcop:MLEFit", "study": "jaxcop.study:StudyResult"}


def load(path: folders.PathLike, families: Sequence[Any] = ()) -> Any:
    """Open a saved fit or study, or the `out` folder of a finished study. A damaged one is refused.

    Args:
        families: The user's own copulas and margins that the model has. The tables open without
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
        kind = pkgutil.resolve_name(_KINDS[manifest["kind"]])

        def opened(tables: Mapping[str, pd.DataFrame]) -> Any:
            return kind._load(manifest, dict(tables), families)

        return opened(_with_clusters_as_fitted(tables, opened))
    except (KeyError, TypeError) as error:
        raise InputError(f"The saved result in {path} is damaged ({error!r}).") from error


def _with_clusters_as_fitted(
    tables: dict[str, pd.DataFrame], opened: Callable[[Mapping[str, pd.DataFrame]], Any]
) -> dict[str, pd.DataFrame]:
    """The tables, with clusters' labels turned back into numbers if the first releases saved them as text.

    Such a file does not say whether 10 came before 2, but its `pairs` table has a row for each cluster
    in that order. So the table is computed again for both orders, and the one that matches is taken.
    """
    numbered = data_sets.with_numbered_clusters(tables["data"]) if "pairs" in tables else None
    if numbered is None:
        return tables
    others = {name: table for name, table in tables.items() if name != "pairs"}
    # Without a user's family nothing can be computed again.
    with suppress(InputError):
        saved, as_numbers, as_text = (
            opened(x).influence()["kl"] for x in (tables, others | {"data": numbered}, others)
        )
        if (saved - as_numbers).abs().sum() < (saved - as_text).abs().sum():
            return tables | {"data": numbered}
    return tables
