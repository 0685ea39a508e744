"""The checks of a fit to lifetimes, each with a sentence on what it shows for these data."""

from collections.abc import Iterator

from jaxcop import plots
from jaxcop.fitting.base import Fit
from jaxcop.lifetimes.checks import margins_alone
from jaxcop.lifetimes.checks.residual_test import residual_test
from jaxcop.plots.forest import member_name
from jaxcop.report import markup
from jaxcop.report.results import SIGNIFICANT, listed, p_is, tests_table

_DEPENDENCE_DRAWS = 100
_REGIONS = {"all": "overall", "early": "among early events", "late": "among late events"}


def checks(fit: Fit) -> tuple[list[str], list[str]]:
    """The section, and the names of the checks that speak against the model. Each check adds its own."""
    section, failed = ["<h2>Checks</h2>"], list[str]()
    for check in (_hazards, _margins_alone, _residuals, _dependence):
        section += markup.or_refusal(check(fit, failed))
    return section, list(dict.fromkeys(failed))


def _whose(fit: Fit, member: object) -> str:
    return f" for {member_name(fit, str(member))}" if fit.data.is_paired else ""


def _hazards(fit: Fit, failed: list[str]) -> Iterator[str]:
    if not fit._problem.of_lifetimes().structure.covariates:
        return
    yield "<h3>Proportional hazards</h3>"
    table, sentences = fit.check_hazards(), []
    for member, rows in table.dropna(subset="p_value").groupby("member", sort=False):
        p, each = rows["p_value"].iloc[-1], rows.iloc[:-1]
        if p >= SIGNIFICANT:
            sentences.append(
                f"There is no clear sign that the hazard ratios{_whose(fit, member)} change with time ({p_is(p)})."
            )
            continue
        names = each["covariate"][each["p_value"] < SIGNIFICANT].tolist()
        chiefly = f", most clearly for {listed(names)}" if names and len(each) > 1 else ""
        sentences.append(f"The hazard ratios{_whose(fit, member)} change with time ({p_is(p)}){chiefly}.")
    if "hazard_ratio" not in fit._problem.of_lifetimes().effects()["measure"].to_numpy():
        sentences.append("This model gives no hazard ratio, so the test only describes the data.")
    elif (table["p_value"][table["covariate"] == "all"] < SIGNIFICANT).any():
        sentences.append("Read a hazard ratio that changes as an average over the follow-up.")
        failed.append("proportional hazards")
    if fit._problem.of_lifetimes().structure.form.is_coupled:
        ended = [member_name(fit, j + 1) for j in range(2) if fit.data._is_ended(j)]
        sentences += [f"There is no test for {name}, whose follow-up the terminal event ends." for name in ended]
    yield markup.paragraph(" ".join(sentences))
    yield tests_table(fit, table)


def _margins_alone(fit: Fit, failed: list[str]) -> Iterator[str]:
    if (table := fit._tables.get("alone")) is None:
        return
    yield "<h3>The margins fitted alone</h3>"
    sentences = ["A wrong copula can distort the effects, but not those of a margin that is fitted alone."]
    for member, p in table.groupby("member", sort=False)["p_value"].first().items():
        if p < margins_alone.LEVEL:
            finding = f"differ by more than chance ({p_is(p)}), so do not rely on this model's effects"
            failed.append("the margins fitted alone")
        else:
            finding = f"do not differ clearly ({p_is(p)})"
        sentences.append(f"The two sets of coefficients{_whose(fit, member)} {finding}.")
    yield markup.paragraph(" ".join(sentences))
    yield markup.table(table[["parameter", "joint", "alone"]])


def _residuals(fit: Fit, failed: list[str]) -> Iterator[str]:
    yield "<h3>Residuals</h3>"
    sentences = []
    for member, rows in fit.residuals().groupby("member"):
        if (test := residual_test(rows)) is None:
            sentences.append(f"There are too few events to test the margin{_whose(fit, member)}.")
            continue
        finding = "more than" if test.p_value < SIGNIFICANT else "no more than"
        remedy = ", so try a more flexible margin, such as 'spline'" * (test.p_value < SIGNIFICANT)
        failed += ["the residuals"] * (test.p_value < SIGNIFICANT)
        sentences.append(
            f"In {test.ratios.size} stretches of the residuals{_whose(fit, member)}, the events are "
            f"{test.ratios.min():.2f} to {test.ratios.max():.2f} times as many as the model expects. "
            f"That is {finding} chance explains ({p_is(test.p_value)}){remedy}."
        )
    yield markup.paragraph(" ".join(sentences))
    yield markup.figure(plots.residuals(fit), fit._problem.figures()["residuals"])


def _dependence(fit: Fit, failed: list[str]) -> Iterator[str]:
    if fit._problem.of_lifetimes().structure.form.copula is None:
        return
    yield "<h3>Dependence</h3>"
    table = fit.check_dependence(_DEPENDENCE_DRAWS).summary()
    p = table["p_value"].rename(_REGIONS)
    sides = {"more": p.index[p < SIGNIFICANT / 2].tolist(), "less": p.index[p > 1 - SIGNIFICANT / 2].tolist()}
    if misses := [f"{side} dependent {listed(regions)}" for side, regions in sides.items() if regions]:
        sentences = [f"The data are {', and '.join(misses)} than the copula says, so compare other copulas."]
        failed.append("the dependence")
    else:
        sentences = [f"The copula reproduces Kendall's tau of the data {listed(p.index.tolist())}."]
    sentences.append("Choosing the early or the late half lowers tau, even below 0, in the data and the model alike.")
    sentences.append("The model fills in censored lifetimes, so heavy censoring weakens this check.")
    if misses and fit.data._clusters is not None:
        sentences.append("It takes a cluster's pairs as independent, so with large clusters it may overstate a misfit.")
    yield markup.paragraph(" ".join(sentences))
    names = {"observed": "tau of the data", "replicated": "tau of the model", "p_value": "P(model > data)"}
    yield markup.table(table.assign(p_value=table["p_value"].map("{:.2f}".format)).rename(columns=names))
