"""What a paper's results section says of a fit to lifetimes: its effects, and its curves by group."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxcop import plots
from jaxcop.data import Data
from jaxcop.errors import InputError
from jaxcop.fitting.base import Fit
from jaxcop.lifetimes.checks.groups import Groups, Names, groups_of
from jaxcop.lifetimes.checks.logrank import logrank
from jaxcop.lifetimes.checks.nonparametric import first_well_observed
from jaxcop.plots import forest, style
from jaxcop.report import markup

#: The level below which the report's sentences call a difference more than chance.
SIGNIFICANT = 0.05
_MEANINGS = {
    "hazard ratio": "A hazard ratio below 1 means that the event tends to come later.",
    "time ratio": "A time ratio above 1 means that the event tends to come later.",
    "cure odds ratio": "A cure odds ratio above 1 means that more never have the event.",
}


def opening(fit: Fit, failed: Sequence[str]) -> str:
    """A paragraph on the data, the dependence, and any checks that `failed`."""
    data, table = fit.data, fit.summary()
    counts = data.summary()
    events = [f"{x:,.10g} events" + f" for {name}" * data.is_paired for name, x in counts["events"].items()]
    within = f" of {counts['observed'].sum():,.10g} lifetimes in all" * (data._clusters is not None)
    sentences = [f"The data are {data._total_weight:,.10g} {data._unit}{within}, with {listed(events)}."]
    if "kendall_tau" in table.index:
        tau, lower, upper = table.loc["kendall_tau"].rename({"mean": "estimate"})[["estimate", "lower", "upper"]]
        value = f"held at {tau:.2f}" if np.isclose(lower, upper) else forest.with_interval(tau, lower, upper)
        sentences.append(f"Kendall's tau, the rank correlation of two members' lifetimes, is {value}.")
    if failed:
        sentences.append(f"The model does not pass the check{'s' * (len(failed) > 1)} of {listed(failed)}; see below.")
    return markup.paragraph(" ".join(sentences))


def results(fit: Fit, by: Names | None) -> Iterator[str]:
    by = _arm(fit) if by is None else by
    groups = groups_of(fit.data, by)
    yield from markup.or_refusal(_effects(fit, groups))
    yield "<h2>Cumulative incidence</h2>" if fit.data.terminal == "both" else "<h2>Survival</h2>"
    yield from markup.or_refusal(_curves(fit, groups))
    if not groups.levels.columns.empty:
        yield from markup.or_refusal(_logrank(fit, groups))


def _arm(fit: Fit) -> str | None:
    """The first covariate of the formulas that is categorical or has two values, if its curves fit in a plot."""
    for columns in fit._problem.of_lifetimes().structure.every_columns:
        for factor in columns.every_factor:
            for name in factor.expression.variables:
                values = np.asarray(fit.data.encoded[name].values)
                count = np.unique(values[~np.isnan(values)]).size
                is_categorical = factor.level is not None and factor.expression.is_of(name)
                if count == 2 or (is_categorical and 2 < count <= len(style.COLOURS)):
                    return name
    return None


def _effects(fit: Fit, groups: Groups) -> Iterator[str]:
    if not fit._problem.of_lifetimes().structure.covariates:
        return
    yield "<h2>Effects</h2>"
    if (table := forest.in_words(fit)).empty:
        yield markup.paragraph(
            "No covariate of this model has one constant ratio. fit.contrast() compares their values."
        )
        return
    is_wald, leading = "p_value" in table, table["covariate"].isin(groups.levels.columns)
    leading = leading if leading.any() else table["covariate"] == table["covariate"][0]
    blocks = table[leading].groupby(["heading", "covariate"], sort=False)
    yield markup.paragraph(" ".join(_effect(fit, rows) for _, rows in blocks))
    names = {"ratio": "ratio (95% interval)", "chance": "p" if is_wald else "P(ratio > 1)"}
    shown = table[["member"] * fit.data.is_paired + ["covariate", "comparison", "measure", *names]]
    yield markup.table(shown.rename(columns=names))
    notes = [_MEANINGS.get(measure, "") for measure in table["measure"].unique()]
    notes += ["Each ratio is adjusted for the other terms of its formula."] * (table["covariate"].nunique() > 1)
    errors = ", with robust errors" * bool(fit.record.get("robust"))
    notes.append(f"Intervals and tests are Wald's{errors}." if is_wald else "Intervals are equal-tailed credible ones.")
    yield markup.figure(plots.effects(fit), " ".join(notes))


def _effect(fit: Fit, rows: pd.DataFrame) -> str:
    first = rows.iloc[0]
    whose = f"For {first['member']}, the" if fit.data.is_paired else "The"
    ratios = (rows["ratio"] + " for " + rows["comparison"]).str.replace("for per unit", "per unit")
    return f"{whose} {first['measure']} of {first['covariate']} is {listed(ratios.tolist())}."


def _curves(fit: Fit, groups: Groups) -> Iterator[str]:
    by, start = list(groups.levels.columns), _start(fit.data, groups)
    grouped = f" There is a curve for each level of {listed(by)}." if by else ""
    begun = f" The curves are of those who reach {start:g}, since few had entered before then." * bool(start)
    try:
        plot, caption = plots.survival(fit, by=by, start=start), fit._problem.figures()["survival"]
    except InputError as refusal:
        plot, caption = plots.survival(fit.data, by=by, start=start), f"The curves without a model. {refusal}"
    yield markup.figure(plot, caption + grouped + begun)


def _start(data: Data, groups: Groups) -> float:
    """A round time from which every curve has enough at risk."""
    if not (start := first_well_observed(data, groups)):
        return 0.0
    step = 10.0 ** math.floor(math.log10((np.nanmax(data.time) - start) / 10 or start))
    return math.ceil(start / step) * step


def _logrank(fit: Fit, groups: Groups) -> Iterator[str]:
    data, by = fit.data, list(groups.levels.columns)
    table, findings = logrank(data, by), []
    for member, p in table[["member", "p_value"]].dropna().to_numpy(object):
        whose = f" for {forest.member_name(fit, member)}" if data.is_paired and member != "both" else ""
        finding = "a difference" if p < SIGNIFICANT else "no clear difference"
        findings.append(f"{finding}{whose} ({p_is(p)})")
    sentences = [
        f"Between the levels of {listed(by)}, the log-rank test finds {listed(findings)}.",
        "It uses no model, and adjusts for no other covariate.",
    ]
    if groups.tells_members_apart or data._clusters is not None or data._has_repeats:
        sentences.append(f"It allows for the dependence within {data._unit}.")
    if data.terminal:
        sentences.append(f"For {data._ended_names} it compares the cause-specific hazards.")
    yield markup.paragraph(" ".join(sentences + groups.missing("The test leaves them out.")))
    yield tests_table(fit, table)


def tests_table(fit: Fit, table: pd.DataFrame) -> str:
    """A table of tests, with the members by name."""
    table = table.assign(member=[forest.member_name(fit, member) for member in table["member"]])
    table = table.assign(p_value=table["p_value"].map(forest.chance)).rename(columns={"p_value": "p"})
    return markup.table(table if fit.data.is_paired else table.drop(columns="member"))


def p_is(p: float) -> str:
    text = forest.chance(p)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
