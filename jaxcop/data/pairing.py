"""Which row of a table holds each member of each pair."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcop.core.drivers import Tensor
from jaxcop.data.cells import Column, NumberStyle, labels, normalised
from jaxcop.data.covariates import Covariate, label
from jaxcop.data.spells import side_by_side
from jaxcop.errors import InputError


class Pairing(NamedTuple):
    """`rows` has shape (pairs, members), with -1 where a member has no row."""

    rows: np.ndarray
    ids: np.ndarray | None
    members: tuple[str, ...] | None

    def gather(self, values: Tensor, member: int) -> np.ndarray:
        return np.append(values, np.nan)[self.rows[:, member]]

    def covariate(self, covariate: Covariate) -> Covariate:
        """One value a pair if no two members differ, and otherwise one a member."""
        first, last = self.gather(covariate.values, 0), self.gather(covariate.values, -1)
        is_whole = (self.rows >= 0).all(1)
        if np.array_equal(first[is_whole], last[is_whole], equal_nan=True):
            return covariate.with_values(np.where(self.rows[:, 0] < 0, last, first))
        return covariate.with_values(np.stack([first, last], axis=1))


def wide(count: int, names: Sequence[str], pair: Column | None, style: NumberStyle) -> Pairing:
    """A row a pair. With labels they are sorted by those, so that the rows' order cannot matter."""
    order, ids = np.arange(count), None
    if pair is not None:
        ids, order, codes = np.unique(full_labels(pair, style), return_index=True, return_inverse=True)
        if ids.size < count:
            raise pair.fault(order[codes] != np.arange(count), "repeats an earlier row's label, but each row is a pair")
    return Pairing(np.tile(order[:, None], len(names)), ids, tuple(names) if len(names) == 2 else None)


def long(pair: Column, member: Column | None, members: Sequence[object] | None, style: NumberStyle) -> Pairing:
    """A row a member."""
    ids, codes, counts = np.unique(full_labels(pair, style), return_inverse=True, return_counts=True)
    if (counts > 2).any():
        code = (counts > 2).argmax()
        rows = ", ".join(map(str, pair.cells.index[codes == code][:10]))
        raise InputError(
            f"Column {pair.name!r}: pair {ids[code]} has {counts[code]} rows (rows {rows}), but a pair has two "
            "members. For groups of any size, give that column as cluster= (--cluster) in place of pair=. "
            "For several rows of one member, give their starts as start= (--spell-start)."
        )
    if counts.max() == 1:
        raise InputError(f"No two rows have the same {pair.name!r}, so there are no pairs. Is that the right column?")

    if member is None:
        firsts = np.unique(codes, return_index=True)[1]
        which, names = 1 * (firsts[codes] != np.arange(codes.size)), None
    else:
        which, names = _members(member, members, style)
        firsts, slots = np.unique(2 * codes + which, return_index=True, return_inverse=True)[1:]
        if firsts.size < codes.size:
            problem = f"is the same as in the other row of its {pair.name!r}, so it does not tell the members apart"
            raise member.fault(firsts[slots] != np.arange(codes.size), problem)
    rows_of_pairs = np.full((ids.size, 2), -1)
    rows_of_pairs[codes, which] = np.arange(codes.size)
    return Pairing(rows_of_pairs, ids, names)


def of_spells(
    pair: Column, member: Column, members: Sequence[object] | None, style: NumberStyle, starts: np.ndarray
) -> Pairing:
    """A row a spell. The result has a row for a pair's first spells, one for its second, and so on, without labels."""
    codes = np.unique(full_labels(pair, style), return_inverse=True)[1]
    which, names = _members(member, members, style)
    rows = side_by_side(codes, which, starts)
    if not (rows >= 0).all(1).any():
        raise InputError(f"No {pair.name!r} has rows of both members, so there are no pairs. Is that the right column?")
    return Pairing(rows, None, names)


def _members(
    column: Column, members: Sequence[object] | None, style: NumberStyle
) -> tuple[np.ndarray, tuple[str, ...]]:
    distinct, codes = np.unique(full_labels(column, style), return_inverse=True)
    # "L" and "l" are one member, unless they are the only two values.
    key = label if distinct.size == 2 and normalised(distinct[0]) == normalised(distinct[1]) else normalised
    words = [key(x) for x in distinct.tolist()]
    if members is not None and column.numbers is not None and not set(map(key, members)) <= set(words):
        by_code = {normalised(code): distinct[k] for code, k in set(zip(column.numbers, codes, strict=True))}
        members = [by_code.get(normalised(x), x) for x in members]
    spelling = dict(zip(words[::-1], distinct.tolist()[::-1], strict=True))
    order = list(dict.fromkeys(words)) if members is None else [key(x) for x in members]
    found = ", ".join(map(label, distinct[:10].tolist()))
    if members is not None and (len(order) != 2 or order[0] == order[1] or not set(order) <= set(words)):
        raise InputError(f"members must be two of the values in {column.name!r} ({found}), not {list(members)}.")
    if len(set(words)) > 2:
        usual = order if members else [words[k] for k in np.argsort(-np.bincount(codes))[:2]]
        raise column.fault(~np.isin(words, usual)[codes], f"is a third member: the values are {found}")
    which = np.array([order.index(word) for word in words])[codes]
    return which, tuple(f"{column.name} = {label(spelling[word])}" for word in order)


def full_labels(column: Column, style: NumberStyle) -> np.ndarray:
    if (column := column.as_labels).is_blank.any():
        raise column.fault(column.is_blank, "must hold a label")
    return labels(column, style)
