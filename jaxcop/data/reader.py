"""Reading a table of lifetimes."""

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from jaxcop.data import causes as competing
from jaxcop.data import cells, conventions, flags, intervals, pairing, selection, sources
from jaxcop.data.cells import Column, NumberStyle
from jaxcop.data.container import Data
from jaxcop.data.covariates import Covariate, alike_labels, alike_levels
from jaxcop.data.durations import IN_DAYS, NOT_A_LIFETIME
from jaxcop.data.grid import Grid
from jaxcop.data.pairing import Pairing
from jaxcop.data.table import Table
from jaxcop.data.terminal import Terminal
from jaxcop.errors import BadValueError, DataWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

#: For each of time, event, censored, lower, upper and entry that is given: a column a member.
Roles = dict[str, list[Any]]
#: A column's name or its number from 1, or one for each member.
ColumnNames = str | int | Sequence[str | int | None]
_BEGINNINGS = {"entry", "start"}
_NAME_THE_COLUMNS = (
    "Name the columns: time and event (--time, --event); time and censored (--censored); lower and upper "
    "(--lower, --upper), with or without event or censored; or time alone with uncensored=True (--uncensored). "
    "Give two of each for a row a pair, or pair (--pair) for a row a member."
)


def read(
    source: "str | PathLike[str] | IO[str] | IO[bytes] | pd.DataFrame",
    time: ColumnNames | None = None,
    event: ColumnNames | None = None,
    *,
    censored: ColumnNames | None = None,
    lower: ColumnNames | None = None,
    upper: ColumnNames | None = None,
    entry: ColumnNames | None = None,
    pair: str | int | None = None,
    member: str | int | None = None,
    members: Sequence[object] | None = None,
    event_value: object = None,
    uncensored: bool = False,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    weights: str | int | None = None,
    terminal: Terminal = None,
    cluster: str | int | None = None,
    where: Mapping[str, object] | Mapping[int, object] | None = None,
    cause: str | int | None = None,
    causes: Sequence[object] | None = None,
    censored_value: object = None,
    start: ColumnNames | None = None,
    subject: str | int | None = None,
) -> Data:
    """Read lifetimes from a text, .xlsx, Parquet, Arrow, Stata or SAS file, or a pandas, Polars or Arrow table.

    A column is a name, in any case, or a number from 1. Two columns for a role mean a row a pair;
    one column with `pair` means a row a member; one alone means a single lifetime. The other
    columns become covariates. The result's `notes` say what was interpreted.

    Args:
        source: A file's path, an open file, or a table.
        time: The column of times. Durations are read as days.
        event: The column of flags that are set where the event was seen. Times that are written as `6+` where
            censored need none.
        censored: In place of `event`, flags that are set where it was not. None in a pair of
            columns means that the member is never censored.
        lower, upper: In place of `time`, the ends of the interval that holds the event. They need no flags. With
            flags, a record that has no event is right-censored at its last finite end.
        entry: The times of delayed entry.
        pair: The column that labels the pairs, in a table with a row a member.
        member: The column that tells a pair's two members apart.
        members: The two values of `member`, in order. By default they are sorted.
        event_value: The value or values of a set flag, where that is not clear.
        uncensored: True if there are no flags because every time is an event.
        header: Whether the first row holds the columns' names. This and the next four are worked out if not given.
        delimiter: The character between a text file's columns.
        decimal: The decimal mark, `"."` or `","`.
        encoding: A text file's encoding, such as `"utf-8"`.
        sheet: The name or the number of a workbook's sheet.
        weights: The column that says how many times each pair, or each cluster, counts.
        terminal: The member, 1 or 2, whose event ends the other's follow-up, or `"both"`.
        cluster: The column that labels the clusters, in a table with a row a lifetime.
        where: The rows to keep, as in `{"PARAMCD": "OS", "ARM": ["A", "B"]}`: those that have, in each of these
            columns, the value or one of the values.
        cause: In place of `event`, the column that says which of two competing risks ended each lifetime. The
            result is a pair with `terminal="both"`. A 0, or a word such as "censored" or "alive", means neither.
        causes: The values of `cause` for members 1 and 2. Each may be a list, as in `[1, [2, 3]]`. If the column
            has just two causes, they are by default those, sorted.
        censored_value: A further value of `cause`, or a list of them, that means censored.
        start: In a table with a row a spell, the times at which they begin. `time` is then when they stop.
        subject: The column that labels the subject of each spell. In pairs, `pair` and `member` do that.

    Example:
        `read("eyes.csv", time="futime", event="status", pair="id", member="trt", members=[1, 0])`
    """
    given = {"time": time, "lower": lower, "upper": upper, "event": event, "censored": censored, "entry": entry}
    if start is not None:
        _refuse_beside("start", entry=entry, lower=lower, upper=upper)
        given["start"] = start
    elif subject is not None:
        raise InputError("subject labels spells, so it needs their starts as start= (--spell-start).")
    grid = sources.load(source, delimiter, encoding, sheet)
    if cause is not None:
        _refuse_beside("cause", event=event, censored=censored, lower=lower, upper=upper, event_value=event_value)
        _refuse_beside("cause", member=member, cluster=cluster, uncensored=uncensored or None)
        _refuse_beside("cause", terminal=None if terminal == "both" else terminal)
        given["event"], terminal = cause, "both"
    elif causes is not None or censored_value is not None:
        raise InputError("causes and censored_value name values of a column, so they need cause= (--cause).")
    asked = _checked_roles(grid, given, uncensored, pair, member, members)
    if cause is not None and len(asked["time"]) == 2:
        raise InputError("cause takes one column, beside one time column. For two of each, give terminal='both'.")
    conditions = selection.checked(where)
    labels = pair, member, weights, cluster, subject
    wanted = [x for x in (*(x for names in asked.values() for x in names), *labels, *conditions) if x is not None]
    table = Table(grid, wanted, header, has_flags=bool({"event", "censored"} & asked.keys()))
    style = NumberStyle.of(table.columns, decimal, table.delimiter)
    selection.apply(table, conditions, style)
    roles: Roles = {role: [None if x is None else table.find(x) for x in names] for role, names in asked.items()}
    pair_column, member_column, weight_column, cluster_column, subject_column = (
        None if x is None else table.find(x) for x in labels
    )
    if start is not None and pair_column is not None:
        if subject_column not in (None, pair_column) or (member is None and cause is None and len(roles["time"]) == 1):
            raise InputError("In a table of pairs' spells, give pair and member, which name the subject between them.")
        subject_column, pair_column = pair_column, None
    if cluster is not None and (pair is not None or any(len(columns) == 2 for columns in roles.values())):
        raise InputError("cluster is for a table with a row a lifetime: give one time column, and no pair.")
    notes = table.notes + (["Commas were read as decimal marks."] if style.mark == "," else [])
    options = {"header": header, "delimiter": delimiter, "encoding": encoding, "sheet": sheet}
    idle = [name for name, value in options.items() if value is not None and name not in grid.options]
    idle += ["event_value"] if event_value is not None and not {"event", "censored"} & roles.keys() else []
    doubts = table.doubts + [f"{name}= (--{name.replace('_', '-')}) has no effect on this table." for name in idle]

    if set(roles) - _BEGINNINGS == {"time"} and not uncensored and not any(c.has_plus.any() for c in roles["time"]):
        raise InputError(f"{_NAME_THE_COLUMNS} {_listing(table)}")
    numbers, names = _times(roles, style, notes), None
    if cause is None:
        numbers = _with_events(roles, numbers, event_value, uncensored, notes, doubts)
    else:
        events, names, reading = competing.from_column(roles["event"][0], causes, censored_value)
        if (is_blank := np.isnan(events[0]) & ~roles["time"][0].is_blank).any():
            raise roles["event"][0].fault(is_blank, "is missing, but a time needs its cause, or a 0 if it is censored")
        roles, numbers = ({role: 2 * x for role, x in d.items()} for d in (roles, numbers))
        numbers, notes = _with_checked_events(roles, numbers, events), [*notes, reading]
    times = roles.get("time") or roles["lower"]
    if len(times) == 1 and (pair_column or member_column):
        if subject_column and member_column:
            starts = np.where(times[0].is_blank, np.inf, numbers["start"][0])
            layout = pairing.of_spells(subject_column, member_column, members, style, starts)
        else:
            assert pair_column is not None
            layout = pairing.long(pair_column, member_column, members, style)
        roles, numbers = ({role: 2 * x for role, x in d.items()} for d in (roles, numbers))
        order = " and ".join(layout.members) if layout.members else "each pair's first and second row"
        notes.append(f"Members 1 and 2 are {order}.")
    else:
        layout = pairing.wide(len(times[0].cells), names or [column.name for column in times], pair_column, style)

    layout, arrays = _arrays(layout, numbers, doubts)
    used = [pair_column, weight_column, cluster_column, subject_column]
    others = table.others([*used, *(column for columns in roles.values() for column in columns)])
    covariates = {name: layout.covariate(cells.covariate(column, style)) for name, column in others.items()}
    notes += [f"{c.doubt} That column is kept as text." for c in covariates.values() if c.doubt and c.levels]
    notes += [f"Durations in {name!r} were read as days." for name, x in others.items() if x.days is not None]
    doubts += alike_levels(covariates) + conventions.mixed_records(others, layout, cluster_column)
    if not {"event", "censored"} & roles.keys():
        doubts += _unread_censoring(others, numbers, uncensored)
    if layout.rows.shape[1] == 1 and "time" in roles:
        doubts += competing.undeclared(roles.get("event", [None])[0], event_value, numbers["event"][0], others)
    doubts += conventions.closing_total(table.columns, layout)
    if weight_column is None:
        doubts += conventions.unread_counts(others, [c for c in roles.get("event", roles.get("censored", [])) if c])
    if pair_column is not None and layout.ids is not None and (layout.rows < 0).any():
        doubts += _doubtful_labels(pair_column, layout.ids)
    arrays["terminal"] = terminal
    if cluster_column is not None:
        arrays["cluster"] = pairing.full_labels(cluster_column.of_rows(layout.rows[:, 0]), style)
        doubts += _doubtful_labels(cluster_column, arrays["cluster"])
    if subject_column is not None:
        arrays["subject"] = pairing.full_labels(subject_column.of_rows(layout.rows.max(1)), style)
        doubts += _doubtful_labels(subject_column, arrays["subject"]) if subject_column is not cluster_column else []
    elif start is not None and cluster is None:
        doubts += conventions.unread_subjects(others)
    if weight_column is not None:
        roles["weights"], arrays["weights"] = (
            [weight_column] * layout.rows.shape[1],
            _weights(weight_column, style, layout),
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        data = _build(arrays, _with_joined(covariates) if len(times) == 2 else covariates, layout, roles)
    if (missing := data._of_lifetimes()["missing"]) is not None:
        doubts.append(f"Pairs with a missing member, which contribute only the partner's margin: {missing.sum()}.")
    doubts += data._undeclared_terminal() + ([] if start is None else data._undeclared_spells())
    rows = layout.rows if weight_column is None else layout.rows[arrays["weights"] > 0]
    data._source_rows = times[0].cells.index.to_numpy()[rows]
    data.notes = tuple(dict.fromkeys([*notes, *data.notes, *doubts]))
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    return data


def _listing(table: Table) -> str:
    names = [column.name for column in table.columns]
    return f"The table's columns are {', '.join(names[:60])}{', ...' * (len(names) > 60)}."


def _refuse_beside(name: str, **others: object) -> None:
    if given := [other for other, value in others.items() if value is not None]:
        raise InputError(f"{name}= cannot be combined with {given[0]}=. Leave out one of them.")


def _checked_roles(
    grid: Grid,
    given: Mapping[str, ColumnNames | None],
    uncensored: bool,
    pair: str | int | None,
    member: str | int | None,
    members: Sequence[object] | None,
) -> Roles:
    roles = {role: grid.columns_named(x) for role, x in given.items() if x is not None}
    forms = [times | flag for times in ({"time"}, {"lower", "upper"}) for flag in (set(), {"event"}, {"censored"})]
    if set(roles) - _BEGINNINGS not in (forms[:1] if uncensored else forms):
        raise InputError(f"{_NAME_THE_COLUMNS} {_listing(Table(grid, [], None))}")
    times = roles.get("time") or roles.get("lower", [])
    for role, names in roles.items():
        if len(names) != len(times) or len(names) not in (1, 2):
            raise InputError(f"{role} has {len(names)} columns, but every role needs one, or every role two.")
        if role in ("time", "lower", "upper") and (None in names or len(set(names)) < len(names)):
            raise InputError(f"{role} needs a column of its own for each member, not {names}.")
    if member is not None and (pair is None or len(times) == 2):
        raise InputError("member is for a table with a row a member: give one time column, and pair.")
    if members is not None and member is None:
        raise InputError("members orders the values of the member column, so it needs member.")
    return roles


def _times(roles: Roles, style: NumberStyle, notes: list[str]) -> Roles:
    """The columns of each role that holds times, as numbers by row of the table."""
    timed = {role: columns for role, columns in roles.items() if role not in ("event", "censored")}
    if dates := [c.name for columns in timed.values() for c in columns if c is not None and c.is_date]:
        raise InputError(f"Column {dates[0]!r} holds dates, but {NOT_A_LIFETIME}.")
    numbers: Roles = {
        role: [None if c is None else style.parse(c.without_plus() if role == "time" else c) for c in columns]
        for role, columns in timed.items()
    }
    notes += [IN_DAYS for columns in timed.values() for c in columns if c is not None and c.days is not None]
    return numbers


def _with_events(
    roles: Roles, numbers: Roles, event_value: object, uncensored: bool, notes: list[str], doubts: list[str]
) -> Roles:
    """Flags become `event`, or go into an interval's ends."""
    meaning = "censored" if "censored" in roles else "event"
    set_values = event_value if event_value is None or isinstance(event_value, list | tuple) else [event_value]
    if "time" not in roles:
        if any(roles.get(meaning, [])):
            ends = map(intervals.Ends, roles["lower"], roles["upper"], numbers["lower"], numbers["upper"])
            read_as = intervals.with_flags(list(ends), roles[meaning], meaning, set_values, notes, doubts)
            numbers["lower"], numbers["upper"] = [x.lower for x in read_as], [x.upper for x in read_as]
        return numbers
    times = roles["time"]
    columns, events = roles.get(meaning, [None] * len(times)), iter(list[np.ndarray]())
    if any(columns) or not (uncensored or meaning in roles):
        found = (
            flags.from_columns([c for c in columns if c], meaning, set_values)
            if any(columns)
            else flags.from_plus(times)
        )
        (doubts if found.is_doubtful else notes).append(found.reading)
        columns, events = columns if any(columns) else times, iter(found.events)
    each = [next(events) if c else np.where(t.is_blank, np.nan, 1.0) for c, t in zip(columns, times, strict=True)]
    return _with_checked_events(roles, numbers, each)


def _with_checked_events(roles: Roles, numbers: Roles, events: list[np.ndarray]) -> Roles:
    for column, event in zip(roles["time"], events, strict=True):
        if (is_both := column.has_plus & (event == 1)).any():
            raise column.fault(is_both, "is marked as censored by its +, but is also given as an event")
    return numbers | {"event": events}


def _unread_censoring(others: dict[str, Column], numbers: Roles, uncensored: bool) -> list[str]:
    """Only a table that is read without flags can have a column of them that was overlooked."""
    if "lower" in numbers:
        lower, upper = numbers["lower"], numbers["upper"]
    elif uncensored:
        lower = upper = numbers["time"]
    else:
        return []
    # In a row of two lifetimes a mark may belong to either, so it is borne out if either is censored.
    latest = np.max(np.nan_to_num(upper, nan=np.inf, posinf=np.inf), axis=0)
    return conventions.unread_censoring(others, np.min(lower, axis=0) if not uncensored else latest, latest, uncensored)


def _doubtful_labels(column: Column, labels: np.ndarray) -> list[str]:
    """Warnings for labels that may have split one pair or cluster, or joined two."""
    if column.cells.dtype.kind == "f" and column.cells.abs().max() >= 2**53:
        return [
            f"The labels in {column.name!r} are too long for floats, which may have merged some. Store them as text."
        ]
    return alike_labels(column.name, dict.fromkeys(labels.tolist()), "labels") if labels.dtype == object else []


def _arrays(layout: Pairing, numbers: Roles, doubts: list[str]) -> tuple[Pairing, dict[str, Any]]:
    """Each role by pair and member, and which members are missing: those with a blank record."""
    arrays = {
        role: np.stack(
            [np.zeros(len(layout.rows)) if x is None else layout.gather(x, j) for j, x in enumerate(columns)], 1
        )
        for role, columns in numbers.items()
    }
    missing = np.all([np.isnan(x) for role, x in arrays.items() if role not in _BEGINNINGS], axis=0)
    is_kept = ~missing.all(1)
    if not is_kept.any():
        raise InputError("No row has a time.")
    if not is_kept.all():
        doubts.append(f"Rows or pairs with no time and no flag at all were left out: {(~is_kept).sum()}.")
    layout = layout._replace(rows=layout.rows[is_kept], ids=None if layout.ids is None else layout.ids[is_kept])
    arrays["missing"] = missing
    return layout, {role: x[is_kept] if x.shape[1] == 2 else x[is_kept, 0] for role, x in arrays.items()}


def _weights(column: Column, style: NumberStyle, layout: Pairing) -> np.ndarray:
    weights = np.asarray(layout.covariate(Covariate(style.parse(column))).values)
    if weights.ndim == 2:
        rows = layout.rows[(weights[:, 0] != weights[:, 1]) & (layout.rows >= 0).all(1), 1]
        raise column.fault(
            np.isin(np.arange(len(column.cells)), rows), "differs from the weight in its pair's other row"
        )
    return weights


def _with_joined(covariates: dict[str, Covariate]) -> dict[str, Covariate]:
    """Numeric columns `x_1` and `x_2` are also the covariate `x`, with a value a member."""
    numeric = {name: c.values for name, c in covariates.items() if c.levels is None}
    stems = [name[:-2] for name in numeric if name.endswith("_1") and f"{name[:-2]}_2" in numeric]
    return {x: Covariate(np.stack([numeric[f"{x}_1"], numeric[f"{x}_2"]], 1)) for x in stems} | covariates


def _build(arrays: dict[str, np.ndarray], covariates: dict[str, Covariate], layout: Pairing, roles: Roles) -> Data:
    """The data, with any fault that `Data` finds traced back to its row and column."""
    more: dict[str, Any] = {
        "members": layout.members,
        "ids": layout.ids,
        **{
            name: arrays.get(name)
            for name in ("missing", "entry", "weights", "terminal", "cluster", "start", "subject")
        },
    }
    try:
        if "time" in arrays:
            return Data(arrays["time"], arrays["event"], covariates, **more)
        lower, upper = (
            np.where(np.isnan(arrays[k]), blank, arrays[k]) for k, blank in (("lower", 0), ("upper", np.inf))
        )
        return Data.from_intervals(lower, upper, covariates, **more)
    except BadValueError as error:
        roles = {"entry": roles["start"]} | roles if "start" in roles else roles
        role = next(role for role in (error.name, "censored" if error.name == "event" else "lower") if role in roles)
        is_wrong = error.is_wrong.reshape(len(layout.rows), -1) & (layout.rows >= 0 if role == "weights" else True)
        member = int(is_wrong.any(0).argmax())
        column: Column = roles[role][member]
        sides = [j for j, other in enumerate(roles[role]) if other is column]
        wrong_rows = layout.rows[:, sides][is_wrong[:, sides]]
        raise column.fault(np.isin(np.arange(len(column.cells)), wrong_rows), f"is not allowed: {error.rule}") from None
