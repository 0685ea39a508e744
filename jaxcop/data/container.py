"""The data set that every model takes."""

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
import numpy.typing as npt

from jaxcop.core.drivers import Tensor
from jaxcop.data import completeness, grouping, rules
from jaxcop.data import terminal as terminal_events
from jaxcop.data.clusters import Clusters
from jaxcop.data.covariates import Covariate, alike_levels, columns_of, encode_all
from jaxcop.data.durations import IN_DAYS, as_numbers
from jaxcop.data.spells import Spells
from jaxcop.data.terminal import Terminal
from jaxcop.errors import DataWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

    #: Covariates by name. A Polars or Arrow table serves too.
    CovariateTable: TypeAlias = Mapping[str, npt.ArrayLike | Covariate] | pd.DataFrame

_ARRAYS = ("time", "event", "upper", "entry", "missing")


@jax.tree_util.register_pytree_node_class
class Data:
    """Censored lifetimes: arrays of shape (n, 2) for pairs, or of one dimension for one lifetime or for clusters.

    Args:
        time: When the event was seen, or the last time the member was known to be event-free.
            Durations are read as days, here and in `upper` and `entry`.
        event: 1 where the event was seen at `time`, and 0 elsewhere.
        covariates: A mapping or a DataFrame. A covariate has shape (n,), or (n, 2) if it differs
            between members. Text is categorical.
        upper: Finite where the event lies in `(time, upper]`; see `from_intervals`.
        entry: When each member came under observation, for delayed entry.
        missing: True where a member has no record. Its partner then contributes only its margin.
        members: Labels of the members, for tables and plots.
        ids: Labels of the pairs.
        weights: How many times each pair counts. Whole weights give the results of repeating the rows,
            so a row of weight 0 is left out. With clusters they are a cluster's, given once or in each of its rows.
        terminal: The member, 1 or 2, whose event ends the other's follow-up, as death does for relapse. With
            `"both"` the members are competing risks: a pair has one time, and at most one event.
        cluster: For each lifetime, the label of its cluster. `n` then counts the clusters, `ids` holds
            their labels in sorted order, and `weights` has one for each.
        start: In place of `entry`, when each row's spell began. Its covariates hold from then until `time`.
        subject: For each row, the label of the subject or the pair whose spell it is. Spells may leave gaps, but not
            overlap. Without clusters, `n`, `ids` and `weights` are then the subjects'. A pair's row holds a spell of
            each member, with `missing` where one has fewer.

    Attributes:
        time: Of shape (n, 2) for pairs, and otherwise with an entry a lifetime or a spell. Every array is NumPy's,
            except inside a compiled study, where it is traced.
        event: Zeros and ones, in the shape of `time`. `upper`, `entry` and `missing` have that shape too, or are
            None if no record needs them.
        weights: Of shape (n,), as `ids` is, or None.
        notes: Sentences on how the file or the arrays were interpreted.

    Example:
        >>> Data(time=[[0.4, 1.3], [2.0, 0.7]], event=[[1, 0], [1, 1]]).n
        2
    """

    time: np.ndarray
    event: np.ndarray
    upper: np.ndarray | None
    entry: np.ndarray | None
    missing: np.ndarray | None
    encoded: dict[str, Covariate]
    weights: np.ndarray | None = None
    terminal: Terminal = None
    _clusters: Clusters | None = None
    #: Without clusters, which spell belongs to which subject or pair.
    _subjects: Clusters | None = None
    _spells: Spells | None = None
    #: For each spell, the label of its subject or pair.
    subject: np.ndarray | None = None
    members: tuple[str, ...] | None = None
    ids: np.ndarray | None = None
    #: What was interpreted on the way from the file or the arrays.
    notes: tuple[str, ...] = ()
    #: The row of its file that each record came from, of shape (n, members).
    _source_rows: np.ndarray | None = None

    def __init__(
        self,
        time: npt.ArrayLike,
        event: npt.ArrayLike,
        covariates: "CovariateTable | None" = None,
        *,
        upper: npt.ArrayLike | None = None,
        entry: npt.ArrayLike | None = None,
        missing: npt.ArrayLike | None = None,
        members: Sequence[str] | None = None,
        ids: npt.ArrayLike | None = None,
        weights: npt.ArrayLike | None = None,
        terminal: Terminal = None,
        cluster: npt.ArrayLike | None = None,
        start: npt.ArrayLike | None = None,
        subject: npt.ArrayLike | None = None,
    ) -> None:
        if (subject is not None and start is None) or (start is not None and entry is not None):
            raise InputError("Spells need start in place of entry. A subject's first start is its delayed entry.")
        if ids is not None and (cluster is not None or subject is not None):
            raise InputError("With cluster or subject there are no ids, since those are the labels.")
        self.time = self._numbers("time", time)
        shape = self.time.shape
        if len(shape) == 0 or shape[0] == 0 or shape[1:] not in ((), (2,)):
            raise InputError(f"time must have shape (n, 2), or (n,), with n >= 1, not {shape}.")
        self.event = self._numbers("event", event, shape)
        self.upper = None if upper is None else self._numbers("upper", upper, shape)
        self.entry = None if entry is None else self._numbers("entry", entry, shape)
        self.entry = self.entry if start is None else self._numbers("start", start, shape)
        self.missing = None if missing is None else self._numbers("missing", missing, shape) != 0
        columns = columns_of(covariates)
        self.encoded = encode_all(columns)
        self.members = None if members is None else tuple(map(str, members))
        self.ids = None if ids is None else np.asarray(ids)
        self._check_shapes()
        rules.check(self.arrays(), are_spells=start is not None)
        self.subject = None if subject is None else np.asarray(subject)
        if cluster is not None or subject is not None:
            self.ids = self._group(cluster, self.subject)
        if start is not None and subject is None and self._clusters is not None:
            are_subjects, note = grouping.are_subjects(self.arrays(), self._clusters)
            self.notes = (*self.notes, note)
            if are_subjects:
                self.subject = np.asarray(cluster)
                self._group(cluster, self.subject)
        terminal = terminal_events.check_member(terminal)
        self.terminal = terminal_events.checked(
            terminal, terminal_events.beside_last(self.arrays(), self._spells, terminal)
        )
        if weights is not None:
            self._weigh(grouping.checked_weights(weights, len(self.time), self._grouping))
        self._normalise()
        doubts = alike_levels({k: x for k, x in self.encoded.items() if not isinstance(columns[k], Covariate)})
        for doubt in doubts + self._undeclared_terminal() + ([] if start is None else self._undeclared_spells()):
            warnings.warn(doubt, DataWarning, stacklevel=2)

    @classmethod
    def from_intervals(
        cls, lower: npt.ArrayLike, upper: npt.ArrayLike, covariates: "CovariateTable | None" = None, **more: Any
    ) -> "Data":
        """Data whose events lie in `(lower, upper]`. Further keywords are those of `Data`.

        Equal ends give an exact time, a `lower` of 0 or -inf left censoring, and an infinite `upper`
        right censoring.
        """
        (lower, lower_in_days), (upper, upper_in_days) = as_numbers("lower", lower), as_numbers("upper", upper)
        if upper.shape != lower.shape:
            raise InputError(f"upper has shape {upper.shape}, but the times have shape {lower.shape}.")
        lower = np.where(lower == -np.inf, 0.0, lower)
        is_exact = lower == upper
        data = cls(lower, is_exact, covariates, upper=np.where(is_exact, np.inf, upper), **more)
        data.notes = tuple(dict.fromkeys((IN_DAYS,) * (lower_in_days or upper_in_days) + data.notes))
        return data

    @property
    def n(self) -> int:
        """The number of independent observations, which are pairs, clusters, or single lifetimes or subjects."""
        return self.time.shape[0] if self._grouping is None else self._grouping.count

    @property
    def cluster(self) -> Tensor | None:
        """For each lifetime the label of its cluster, or in a compiled program its number. None without clusters."""
        if self._clusters is None:
            return None
        return self._clusters.ids if self.ids is None else self.ids[self._clusters.ids]

    @property
    def _rows(self) -> int:
        return self.time.shape[0]

    @property
    def _grouping(self) -> Clusters | None:
        """The rows by observation, unless each is one."""
        return self._clusters or self._subjects

    @property
    def _units(self) -> Tensor:
        """For each row, the number of its observation."""
        return np.arange(self._rows) if self._grouping is None else self._grouping.ids

    @property
    def _is_truncated(self) -> bool:
        """Whether any lifetime enters late. A later spell's start is no such entry."""
        return self.entry is not None if self._spells is None else self._spells.is_truncated

    @property
    def _has_repeats(self) -> bool:
        return self._spells is not None and self._spells.has_repeats

    @property
    def _first_rows(self) -> np.ndarray:
        """Of the shape of `time`: each subject's first spell."""
        return np.ones(self.time.shape, bool) if self._spells is None else np.asarray(self._spells.is_first)

    @property
    def _last_rows(self) -> np.ndarray:
        """Of the shape of `time`: each lifetime's last spell."""
        return np.ones(self.time.shape, bool) if self._spells is None else np.asarray(self._spells.is_last)

    @property
    def _row_weights(self) -> np.ndarray | None:
        return self.weights if self.weights is None or self._grouping is None else self.weights[self._grouping.ids]

    @property
    def _row_counts(self) -> np.ndarray:
        """How many times each row counts: its weight, or 1."""
        return np.ones(self._rows, int) if (weights := self._row_weights) is None else weights

    @property
    def _total_weight(self) -> float:
        return self.n if self.weights is None else self.weights.sum()

    @property
    def _unit(self) -> str:
        return self._record if self._clusters is None else "clusters"

    @property
    def _record(self) -> str:
        """What a cluster is made of, or else the `_unit`."""
        if self.is_paired:
            return "subjects" if self.terminal == "both" else "pairs"
        return "lifetimes" if self._spells is None else "subjects"

    @property
    def is_paired(self) -> bool:
        """Whether the data are of pairs, so that `time` has a column for each of two members."""
        return self.time.ndim == 2

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        """The covariates by name, as numbers or labels."""
        return {name: covariate.decoded() for name, covariate in self.encoded.items()}

    @property
    def member_names(self) -> tuple[str, ...]:
        """The members' labels as tables and plots show them, which are those of `members` if it was given."""
        return self.members or (("member 1", "member 2") if self.is_paired else ("lifetime",))

    def _is_ended(self, member: int) -> bool:
        """Whether the other member's event ends the follow-up of this one, which is counted from 0."""
        return self.terminal in ("both", 2 - member)

    @property
    def _ended_names(self) -> str:
        return " and ".join(name for member, name in enumerate(self.member_names) if self._is_ended(member))

    def column(self, name: str, member: int) -> Any:
        """One member's `time`, `event`, `upper`, `entry` or `missing`, or None without any."""
        values = getattr(self, name)
        return values[:, member] if values is not None and self.is_paired else values

    def event_times(self, member: int) -> np.ndarray:
        """A member's exact event times, and the middles of its intervals."""
        time, upper = self.column("time", member), self.column("upper", member)
        exact = time[self.column("event", member) == 1]
        return exact if upper is None else np.append(exact, ((time + upper) / 2)[upper < np.inf])

    def _event_weights(self, member: int) -> np.ndarray | None:
        """Those of `event_times`."""
        if (weights := self._row_weights) is None:
            return None
        exact, upper = weights[self.column("event", member) == 1], self.column("upper", member)
        return exact if upper is None else np.append(exact, weights[upper < np.inf])

    def complete(self, columns: str | Sequence[str] | None = None) -> "Data":
        """A copy without the pairs, or the lifetimes, that lack one of these covariates: by default, any covariate.

        A member that has no record lacks nothing, and a cluster loses only the lifetimes that lack one.
        A subject goes with all its spells.
        A `DataWarning` and the result's `notes` say how many were left out.

        Example:
            `jc.fit(model, data.complete(["age", "nodes"]))`
        """
        owners = np.arange(self._rows) if self._spells is None else np.asarray(self._spells.subjects)
        lacking, data = completeness.lacking(self.encoded, columns, self.missing), copy.copy(self)
        is_kept, note = completeness.kept(lacking, owners, self._record)
        if is_kept.all():
            return data
        data._keep(is_kept)
        data._normalise()
        data.encoded = {k: completeness.of_pair(self.encoded[k], x, data.missing) for k, x in data.encoded.items()}
        if self._clusters is not None and data.n < self.n:
            note += f" That leaves {data.n} of {self.n} clusters."
        data.notes = (*self.notes, note)
        warnings.warn(note, DataWarning, stacklevel=2)
        return data

    def to_frame(self) -> "pd.DataFrame":
        """A table with a row a pair, and the columns `time_1`, `event_1`, `time_2`, ..."""
        from jaxcop.data.frames import wide_frame

        return wide_frame(self)

    def summary(self) -> "pd.DataFrame":
        """A table with a row for each member, which counts its events and its censored times.

        `least`, `median` and `greatest` are of the recorded times, the censored ones too. That is not the median
        survival.
        """
        from jaxcop.data.frames import describe

        return describe(self)

    def __len__(self) -> int:
        return self.n

    def __repr__(self) -> str:
        covariates = f", covariates {', '.join(self.encoded)}" if self.encoded else ""
        rows = "" if self._spells is None else f" in {np.isfinite(self.time).sum()} spells"
        heading = f"<Data: {self.n} {self._unit}{rows}{covariates}>"
        return "\n".join([heading, *self.notes])

    @classmethod
    def unchecked(cls, encoded: dict[str, Covariate], **fields: Any) -> "Data":
        """Data from arrays that may be traced, and so cannot be checked."""
        data = cls.__new__(cls)
        vars(data).update(dict.fromkeys(_ARRAYS) | fields, encoded=encoded)
        return data

    def arrays(self) -> dict[str, Any]:
        """`time`, `event`, `upper`, `entry` and `missing`, by name."""
        return {name: getattr(self, name) for name in _ARRAYS}

    def tree_flatten(self) -> tuple[Any, Terminal]:
        more = {name: getattr(self, name) for name in ("weights", "_clusters", "_subjects", "_spells")}
        return (self.encoded, self.arrays() | more), self.terminal

    @classmethod
    def tree_unflatten(cls, terminal: Terminal, children: Any) -> "Data":
        return cls.unchecked(children[0], terminal=terminal, **children[1])

    def _of_lifetimes(self) -> dict[str, Any]:
        """`arrays`, in which a pair has one row even if it has spells."""
        return self._spells.of_pairs(self.arrays()) if self._spells and self.is_paired else self.arrays()

    def _for_formulas(self, names: Iterable[str]) -> tuple[dict[str, Covariate], np.ndarray | None]:
        """The covariates and the weights from which formulas with these variables learn their columns."""
        if self._spells is None or not isinstance(self.time, np.ndarray):
            return self.encoded, self._row_weights
        covariates, rows = self._spells.distinct(self.arrays(), self.encoded, [x for x in names if x in self.encoded])
        return covariates, None if self.weights is None else self._row_counts[rows]

    def _group(self, cluster: npt.ArrayLike | None, subject: np.ndarray | None) -> np.ndarray:
        """Sort the rows into observations, and return the labels of those."""
        ids, units, self._spells = grouping.Grouping.of(self.arrays(), cluster, subject)
        self._clusters, self._subjects = (None, units) if cluster is None else (units, None)
        return ids

    def _weigh(self, weights: np.ndarray) -> None:
        self.weights = weights
        is_kept = weights[self._units] > 0
        if not is_kept.all():
            self._keep(is_kept)
            self.notes = (*self.notes, f"Rows of weight 0 were left out: {(~is_kept).sum()}.")

    def _keep(self, is_kept: np.ndarray) -> None:
        """Leave out the other rows, and the clusters and levels that only they have."""
        vars(self).update({name: x[is_kept] for name, x in self.arrays().items() if x is not None})
        self.encoded = {name: covariate.subset(is_kept) for name, covariate in self.encoded.items()}
        self._source_rows = None if self._source_rows is None else self._source_rows[is_kept]
        self.subject, units = None if self.subject is None else self.subject[is_kept], is_kept
        if self._grouping is not None:
            clusters = None if self._clusters is None else self._clusters.ids[is_kept]
            units = self._group(clusters, None if self._spells is None else np.asarray(self._spells.subjects)[is_kept])
        self.ids, self.weights = (None if x is None else x[units] for x in (self.ids, self.weights))

    def _undeclared_terminal(self) -> list[str]:
        return terminal_events.doubts(self._of_lifetimes(), self.weights, self.terminal)

    def _undeclared_spells(self) -> list[str]:
        if self._clusters is None or self._spells is not None or self.entry is None or self.ids is None:
            return []
        return grouping.nearly_subjects(self.arrays(), self._clusters, self.ids)

    def _numbers(self, name: str, values: npt.ArrayLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
        array, is_in_days = as_numbers(name, values)
        if shape is not None and array.shape != shape:
            raise InputError(f"{name} has shape {array.shape}, but the times have shape {shape}.")
        self.notes = (IN_DAYS,) if is_in_days else self.notes
        return array

    def _place(self, pair: int, member: int) -> str:
        """Where a user finds a record."""
        if (labels := self.cluster) is not None:
            row = pair if self._source_rows is None else self._source_rows[pair, 0]
            return f"row {row} (cluster {labels[pair]})"
        if self.subject is not None:
            row = pair if self._source_rows is None else self._source_rows[pair, member]
            return f"row {row} ({self._record.removesuffix('s')} {self.subject[pair]})"
        if self._source_rows is None:
            return f"row {pair}" if self.ids is None else f"pair {self.ids[pair]}"
        return f"row {self._source_rows[pair, member]}" + ("" if self.ids is None else f" (pair {self.ids[pair]})")

    def _check_shapes(self) -> None:
        for name, covariate in self.encoded.items():
            if covariate.values.shape not in ((self.n,), self.time.shape):
                raise InputError(
                    f"The covariate {name!r} has shape {covariate.values.shape}, but needs a value "
                    f"for each of the {self.n} rows, or the shape of time, {self.time.shape}."
                )
        if self.members is not None and len(self.members) != self.time.ndim:
            raise InputError(f"members needs {self.time.ndim} labels, not {self.members}.")
        if self.ids is not None and self.ids.shape != (self.n,):
            raise InputError(f"ids needs {self.n} labels, but has shape {self.ids.shape}.")

    def _normalise(self) -> None:
        """One form for equal data, so that only the parts in use are compiled."""
        if self.missing is not None:
            for name, blank in (("time", np.nan), ("event", 0), ("upper", np.inf), ("entry", 0)):
                if getattr(self, name) is not None:
                    getattr(self, name)[self.missing] = blank
        if self.entry is not None:
            # A left-censored member is known to have been event-free when it entered.
            self.time = np.maximum(self.time, self.entry)
        self.event = self.event.astype(int)
        self.upper = self.upper if self.upper is not None and (self.upper < np.inf).any() else None
        self.entry = self.entry if self.entry is not None and (self._spells or self.entry.any()) else None
        self.missing = self.missing if self.missing is not None and self.missing.any() else None
