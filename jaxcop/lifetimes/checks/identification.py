"""What can be said against a fit: before it runs, and from its result."""

from collections.abc import Mapping

import numpy as np

from jaxcop.core.drivers import Tensor
from jaxcop.data import Data
from jaxcop.errors import InputError
from jaxcop.lifetimes.concordance import kendall_tau
from jaxcop.lifetimes.form import Form, Group
from jaxcop.lifetimes.formulas import formula
from jaxcop.lifetimes.formulas.formula import Columns
from jaxcop.lifetimes.likelihood.coordinates import Coordinates
from jaxcop.lifetimes.likelihood.records import offset_key
from jaxcop.lifetimes.structure import Structure


def before_fit(structure: Structure, data: Data, has_prior: bool) -> list[str]:
    """Raise if the data cannot identify the model. Returns warnings about lesser faults."""
    notes = []
    for member, label in enumerate(data.member_names):
        own = [
            group.name
            for group in structure.form.groups_of(member)
            if len(group.members) == 1 and group in structure.free_groups
        ]
        if not data.event_times(member).size and (own or not data.event_times(data.time.ndim - 1 - member).size):
            whose = f"Member {member + 1} ({label})" if data.members else label.capitalize()
            cause = f"{whose} has no events, only censored times"
            if not has_prior:
                raise InputError(f"{cause}, so the likelihood has no maximum.")
            notes.append(f"{cause}: its estimates come mostly from the prior.")
    if (count := data._total_weight if data._clusters is None else data._last_rows.sum()) < len(structure.names):
        notes.append(
            f"There are fewer {data._record} ({count:g}) than "
            f"parameters ({len(structure.names)}), too few to identify the model."
        )
    designs = structure.designs(data.encoded, data._rows)
    for group, columns in structure.columns.items():
        for member, offset in zip(group.members or (0,), designs.get(offset_key(group.name), ()), strict=False):
            is_absent = ~np.isfinite(offset[:, 0]) & np.isfinite(data.column("time", member))
            if is_absent.any():
                row = int(is_absent.argmax())
                raise _not_finite(_at_fault(columns, data, row, member), data._place(row, member))
        _check_design(group, columns, designs[group.name], data)
    if causes := [x for group, columns in structure.columns.items() for x in _eventless_strata(group, columns, data)]:
        if not has_prior:
            raise InputError(f"{causes[0]}, so the likelihood has no maximum. Merge it with another stratum.")
        notes.append(f"{causes[0]}: its estimates come mostly from the prior.")
    return notes


def of_design(structure: Structure, data: Data, is_two_step: bool) -> list[str]:
    """Warnings that hold for all data of this kind, whatever their values."""
    if data.terminal == "both" and any(not group.members for group in structure.free_groups):
        return [
            "Competing risks cannot tell the dependence, since only the first of the two events is ever seen: its "
            "estimate rests on the assumed shapes of the margins alone. Hold it at a value, as in "
            "fixed={'kendall_tau': 0.3}, and see how the answers move with fit.sensitivity()."
        ]
    if data._has_repeats and is_two_step and structure.form.is_coupled:
        return [
            "With repeated events the first step estimates the marginal rate of events. That is not the margin of the "
            "copula, in which each lifetime begins anew, so the dependence is only approximate. One step fits both."
        ]
    return []


def of_repeats(data: Data) -> list[str]:
    """A warning if a subject's events are taken as independent."""
    if not data._has_repeats or data._clusters is not None:
        return []
    return [
        "Subjects have repeated events, which these errors take as independent, so they may be too small. "
        "jc.mle(..., robust=True) (--robust) gives errors by subject, and cluster= models the dependence."
    ]


def of_weights(data: Data) -> list[str]:
    """A warning if robust errors may be meant to allow for sampling weights."""
    if data.weights is None or (data.weights % 1 == 0).all():
        return []
    return [
        f"The weights are not whole numbers, but these errors take them as counts, of {data._total_weight:g} "
        f"{data._unit} in all. They do not hold for sampling or inverse-probability weights."
    ]


def _at_fault(columns: Columns, data: Data, row: int, member: int) -> str:
    """Why a row has no finite offset: a covariate that it lacks, or else a term."""
    factors = [factor for column, _ in columns.fixed for factor in column]
    with np.errstate(all="ignore"):
        faulty = [x.expression for x in factors if not np.isfinite(x.evaluate(data.encoded, member)[row])]
    term = (faulty or [factors[0].expression])[0]
    return next((x for x in term.variables if np.isnan(data.encoded[x].of_member(member).values[row])), term.text)


def _eventless_strata(group: Group, columns: Columns, data: Data) -> list[str]:
    if columns.stratification is None or not any(map(columns.is_stratum, range(len(columns.names)))):
        return []
    with_events = set()
    for member in group.members:
        upper = data.column("upper", member)
        has_event = (data.column("event", member) == 1) | (upper is not None and upper < np.inf)
        with_events |= set(np.unique(columns.strata(data.encoded, member, data._rows)[has_event]).tolist())
    whose = f" for member {group.members[0] + 1}" if data.is_paired and len(group.members) == 1 else ""
    return [
        f"The stratum {level!r} of {columns.stratification.text} has no events{whose}"
        for k, level in enumerate(columns.stratification.levels)
        if k not in with_events
    ]


def check_pair_covariates(texts: list[str], data: Data) -> None:
    """Name a copula's covariate that one member lacks, which would otherwise seem to differ between the members."""
    for name in sorted({name for text in texts for name in formula.variables(text)} & data.encoded.keys()):
        if (values := data.encoded[name].values).ndim == 2:
            is_absent = np.isnan(values) & (True if data.missing is None else ~data.missing)
            if is_absent.any():
                row, member = np.argwhere(is_absent)[0]
                raise _not_finite(name, data._place(row, member))


def _not_finite(name: str, place: str) -> InputError:
    return InputError(
        f"The covariate {name!r} is missing or infinite for {place}. Correct it, or leave out the records that lack a "
        "covariate with data.complete(columns) (--complete)."
    )


def _check_design(group: Group, columns: Columns, matrices: tuple[Tensor, ...], data: Data) -> None:
    missing = np.zeros((data._rows, 2), bool) if data.missing is None else data.missing.reshape(data._rows, -1)
    parts = []
    for rows, member in zip(matrices, group.members or (None,), strict=True):
        is_seen = ~np.asarray(missing.any(1) if member is None else missing[:, member])
        if (not_finite := np.argwhere(~np.isfinite(rows) & is_seen[:, None])).size:
            row, column = not_finite[0]
            absent = [
                x
                for x in sorted(columns.variables(column))
                if np.isnan(data.encoded[x].of_member(member or 0).values[row])
            ]
            raise _not_finite(absent[0] if absent else columns.names[column], data._place(row, member or 0))
        parts.append(rows[is_seen])

    matrix = np.concatenate(parts)
    matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny)
    new_part = np.abs(np.diag(np.linalg.qr(matrix, mode="r")))
    if (redundant := np.flatnonzero(np.pad(new_part, (0, matrix.shape[1] - new_part.size)) < 1e-11)).size:
        column = redundant[0]
        weights = np.linalg.lstsq(matrix[:, :column], matrix[:, column])[0]
        twins = ", ".join(repr(columns.names[k]) for k in np.flatnonzero(np.abs(weights) > 1e-6))
        is_constant = np.ptp(matrix[:, column]) < 1e-13
        fault = "is constant" if is_constant else f"duplicates {twins} (it is a linear combination)"
        hint = " To compare the members, share the parameter." if is_constant and _varies(columns, column, data) else ""
        raise InputError(
            f"In the formula of {group.name!r}, the covariate {columns.names[column]!r} {fault}, "
            f"so its effect cannot be estimated.{hint}"
        )


def _varies(columns: Columns, column: int, data: Data) -> bool:
    return any(data.encoded[name].values.ndim == 2 for name in columns.variables(column))


def loosest(structure: Structure, data: Data, covariance: np.ndarray) -> list[str]:
    """The few parameters along which a likelihood is flat, from its covariance in the search's coordinates.

    Those are free of units, so their errors can be compared. A slope's is taken per sd of its covariate.
    """
    coordinates = Coordinates.of(structure.form, structure.observe(data), structure.held)
    form, whitening, scaling = coordinates.free, coordinates.whitening, np.eye(len(covariance))
    for group, columns in structure.columns.items():
        own, (root, means, _, inverse, _) = form.split(np.arange(form.size))[group.name], whitening[group.name]
        variances = (root**2).sum(0) - columns.has_intercept * means**2
        scaling[np.ix_(own, own)] = np.sqrt(np.maximum(variances, 0))[:, None] * inverse
        # The intercept is taken at the covariates' means, and gives way to a slope that drags it along.
        scaling[own[0], own[0]] += 0.1 * columns.has_intercept
    errors = np.nan_to_num(np.sqrt(np.abs(np.diag(scaling @ covariance @ scaling.T))), nan=np.inf)
    return [structure.names[k] for k in np.argsort(-errors, kind="stable")[:3] if errors[k] >= errors.max() / 3]


def dependence_limits(form: Form, draws: Mapping[str, np.ndarray]) -> list[str]:
    """Warn if the dependence presses against a limit of what the copula can express.

    `draws` are a posterior's, or the one estimate. A posterior presses against a limit if it is
    near it and still rising there. Its distance from the limit is then nearly exponential, with
    a coefficient of variation near 1, where a posterior that levels off has at most 0.76.
    """
    groups = form.groups_of(None)
    if form.copula is None or len(groups) != 1 or groups[0].name not in draws:
        return []
    declared, values = groups[0].parameter, draws[groups[0].name]
    ends = [(declared.lower, declared.includes_lower), (declared.upper, declared.includes_upper)]
    for end in (end for end, is_included in ends if is_included):
        gap = np.abs(values - end)
        is_pressing = gap.max() == 0 or (gap.mean() < 0.25 and gap.std() > 0.87 * gap.mean())
        if is_pressing:
            tau = kendall_tau(form.copula, {groups[0].base: end})
            if abs(tau) > 1e-6:
                others = "clayton, frank or gumbel" if tau > 0 else "frank or gaussian"
                return [
                    f"The dependence is at its limit of {end:g}, where Kendall's tau is {tau:.2f}: the data "
                    f"may be more dependent than the {form.copula.name} copula can express. "
                    f"Try another copula, such as {others}."
                ]
    return []
