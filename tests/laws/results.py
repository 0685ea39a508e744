"""The results of a fit. Each is asked in the terms of a crossing's view, and its answer is translated back.

An answer is a table. One with `lower` and `upper` is compared in widths of its interval.
"""

import re
from functools import partial

import numpy as np
import pandas as pd

import jaxcop as jc

TIMES, SHARES, GIVEN = np.array([0.3, 0.9, 2.0]), np.array([0.15, 0.35]), 0.6
ENDS = ["estimate", "lower", "upper"]
#: The power of time in each predicted quantity.
QUANTITIES = {
    "survival": 0,
    "hazard": -1,
    "cumulative_hazard": 0,
    "restricted_mean": 1,
    "quantile": 1,
    "cumulative_incidence": 0,
    "cure_fraction": 0,
    "joint_survival": 0,
    "kendall_tau": 0,
}
#: The lifetimes that can be asked about, as keywords of `predict`.
LIFETIMES = {
    "own": {"member": 1},
    "averaged": {"member": 1, "average": True},
    "first": {"member": "first", "average": True},
    "last": {"member": "last"},
    "partner_failed": {"member": 2, "failed_at": GIVEN},
    "partner_survived": {"member": 1, "survived_to": GIVEN},
    "in_cluster": {"cluster": 3},
    "alive": {"member": 1, "alive_at": GIVEN},
    "both_alive": {"member": 1, "alive_at": (GIVEN, GIVEN / 3), "average": True},
    "path": {"member": 1},
}
COVARIATES = {"x": [[0.5, -0.7]], "trt": [[1.0, 0.0]], "arm": [[0.0, 0.0]], "centre": [[1.0, 1.0]]}
#: On the path, `x` has this value from the time `GIVEN` on.
LATER_X = -1.0


def predict(quantity, lifetime, fit, crossing, at=None):
    view, keywords = crossing.view, dict(LIFETIMES[lifetime])
    is_of_pair = quantity in ("joint_survival", "kendall_tau")
    if "member" in keywords:
        # A cluster's members are alike, so the one that is asked about is always the first.
        keywords["member"] = view.member(keywords["member"], "pair" in crossing)
        keywords["member"] = 1 if "cluster" in crossing and keywords["member"] == 2 else keywords["member"]
        keywords["member"] = None if is_of_pair else keywords["member"]
    keywords |= {name: view.time_unit * GIVEN for name in ("failed_at", "survived_to") if name in keywords}
    if "alive_at" in keywords:
        alive = view.time_unit * np.asarray(keywords["alive_at"])
        keywords["alive_at"] = view.columns(alive) if alive.ndim and "pair" in crossing else alive
    keywords |= {"cluster": view.label(keywords["cluster"])} if "cluster" in keywords else {}
    if "formulas" in crossing and not keywords.get("average"):
        values = {name: np.array(x) for name, x in COVARIATES.items()} | {"x": view.x(COVARIATES["x"])}
        if "pair" in crossing:
            keywords["covariates"] = {name: view.columns(x) for name, x in values.items()}
        elif "cluster" in crossing and (is_of_pair or lifetime.startswith("partner")):
            keywords["covariates"] = {k: x[:, ::-1] if lifetime == "partner_failed" else x for k, x in values.items()}
        else:
            keywords["covariates"] = {name: x[:, 0] for name, x in values.items()}
        if lifetime == "path":
            path = {0: keywords["covariates"]["x"], view.time_unit * GIVEN: view.x(LATER_X)}
            keywords["covariates"] |= {"x": path}
    if quantity == "quantile":
        keywords["p"] = SHARES if at is None else at
    elif quantity == "joint_survival":
        both = np.c_[TIMES, TIMES[::-1]] if at is None else at
        keywords["times"] = view.time_unit * (view.columns(both) if "pair" in crossing else both)
    elif quantity not in ("cure_fraction", "kendall_tau"):
        keywords["times"] = view.time_unit * np.asarray(TIMES if at is None else at)
    return fit.predict(quantity, **keywords)[ENDS] / view.time_unit ** QUANTITIES[quantity]


def contrast(quantity, is_ratio, fit, crossing):
    view = crossing.view
    sides = [{"x": view.x(x)} for x in (0.5, -0.7)]
    member = view.member(1, "pair" in crossing)
    table = fit.contrast(quantity, view.time_unit * TIMES, *sides, is_ratio, member=member, average=True)
    return table[ENDS] / view.time_unit ** (QUANTITIES[quantity] * (not is_ratio))


def by_member(table, crossing, *labels):
    members = [str(crossing.view.member(x, "pair" in crossing)) for x in table["member"]]
    return table.assign(member=members).set_index(["member", *labels]).sort_index()


def effects(fit, crossing):
    """A ratio per unit of `x` is taken per plain unit."""
    table = by_member(fit.effects(level=0.9), crossing, "covariate", "measure")[ENDS]
    is_of_x = table.index.get_level_values("covariate") == "x"
    # A posterior's mean of a ratio does not follow a change of unit, so only the ends are kept.
    ends = np.log(table[["lower", "upper"]]) * np.where(is_of_x, crossing.view.covariate_unit, 1)[:, None]
    # Per thousand plain units, a larger ratio is beyond every float.
    ends[is_of_x] = ends[is_of_x].clip(upper=0.7)
    return ends.assign(estimate=ends.mean(axis=1))[ENDS]


def hypothesis(fit, crossing):
    own = crossing.view.member(1)
    names = [x.format(suffix) for x in ("shape{}", "cured{}", "rate{}[x]", "scale{}") for suffix in ("", f"_{own}")]
    name = next(x for x in ("dependence", *names) if x in fit.summary().index)
    unit = {"rate": crossing.view.covariate_unit, "scal": 1 / crossing.view.time_unit}.get(name[:4], 1)
    return fit.hypothesis(f"2 * {unit} * {name} - 1")[ENDS]


def sensitivity(fit, crossing):
    member, times = crossing.view.member(1, "pair" in crossing), crossing.view.time_unit * TIMES
    return fit.sensitivity("survival", times, taus=[0.3], member=member, average=True)[ENDS]


def by_parameter(table, crossing):
    """The rows that have no unit, under their plain names, and the slopes per plain unit."""
    view, table = crossing.view, table.rename(columns={"mean": "estimate"})[ENDS]
    if view.is_relabelled:
        table = table.rename(index=lambda name: re.sub(r"_([12])", lambda x: f"_{3 - int(x[1])}", name))
    if (view.time_unit, view.covariate_unit) != (1, 1):
        table.loc[table.index.str.fullmatch(r"rate.*\[x\]")] *= view.covariate_unit
        table.loc[table.index.str.startswith("scale")] /= view.time_unit
    has_unit = table.index.str.fullmatch(r"rate(_\d)?(\[(Intercept|strata.*)\])?|.*ratio.*\[x\]")
    return table[~has_unit].sort_index()


def by_unit(table, crossing):
    """A table with a row for each pair or cluster, in the plain order."""
    numbers = crossing.order
    if "cluster" in crossing or "spells" in crossing:
        labels = crossing.data.ids.tolist()
        numbers = [999 - int(x.split()[1]) if isinstance(x, str) else x % crossing.size for x in labels]
    return table.reset_index(drop=True).groupby(np.asarray(numbers)).first()


def log_unit_of_density(crossing):
    """What another unit of time takes off each observation's log-likelihood."""
    data = crossing.data
    events = data.event.reshape(len(data.event), -1).sum(1)
    labels = data.subject if data.cluster is None else data.cluster
    events = events if labels is None else pd.Series(events).groupby(labels).sum().to_numpy()
    return events * np.log(crossing.view.time_unit)


def criteria(fit, crossing):
    weights = 1 if crossing.data.weights is None else crossing.data.weights
    shift = np.sum(weights * log_unit_of_density(crossing))
    # DIC takes the posterior means on the reported scale, as the manual says, so it depends on the unit.
    found = {
        name: x + shift if name == "lpml" else x - 2 * shift for name, x in fit.criteria().items() if name != "dic"
    }
    return pd.DataFrame({"criterion": found})


def log_evidence(fit, crossing):
    """With an interval of 40 errors, so that two fits may differ by 8 of one's, or 5.7 of their difference's."""
    weights = 1 if crossing.data.weights is None else crossing.data.weights
    estimate, mcse = fit.log_evidence() + np.array([np.sum(weights * log_unit_of_density(crossing)), 0])
    return pd.DataFrame({"estimate": [estimate], "lower": estimate - 20 * mcse, "upper": estimate + 20 * mcse})


def residuals(fit, crossing):
    table = fit.residuals()
    table["member"] = [crossing.view.member(x, "pair" in crossing) for x in table["member"]]
    weights = table.get("weight", pd.Series(1, table.index))
    moments = {k: weights * table["residual"] ** k * (1 + table["event"]) / weights.sum() for k in (1, 2)}
    return pd.DataFrame(moments).groupby(table["member"]).sum()


def profile(fit, crossing):
    return by_parameter(fit.summary(interval="profile"), crossing)


def log_likelihood(fit, crossing):
    return by_unit(pd.DataFrame({"mean": fit.log_likelihood().mean((0, 1)) + log_unit_of_density(crossing)}), crossing)


def arviz(fit, crossing):
    total = fit.to_arviz()["log_likelihood"]["lifetimes"].to_numpy().sum(-1).mean()
    weights = 1 if crossing.data.weights is None else crossing.data.weights
    return pd.DataFrame({"criterion": [total + np.sum(weights * log_unit_of_density(crossing))]})


def kaplan_meier(fit, crossing):
    table, view = jc.kaplan_meier(fit.data), crossing.view
    curves = {view.member(k, "pair" in crossing): x.set_index("time")["survival"] for k, x in table.groupby("member")}
    return pd.DataFrame({k: curves[k].asof(view.time_unit * TIMES).to_numpy() for k in sorted(curves)})


def kaplan_meier_by(fit, crossing):
    view = crossing.view
    table = by_member(jc.kaplan_meier(fit.data, by="arm", start=0.2 * view.time_unit), crossing, "arm")
    curves = table.groupby(["member", "arm"])
    return pd.DataFrame(
        {k: x.set_index("time")["survival"].sort_index().asof(view.time_unit * TIMES).array for k, x in curves}
    )


def spread_of(name, fit, crossing):
    """For a result that is random: its middle, with an interval that is some ten Monte Carlo errors wide."""
    if name == "bootstrap":
        table = fit.bootstrap(100)
        return by_parameter(
            table.assign(lower=table["estimate"] - 9 * table["se"], upper=table["estimate"] + 9 * table["se"]), crossing
        )
    observed = fit.check_dependence(40).summary()["observed"]
    return pd.DataFrame({"estimate": observed, "lower": observed - 0.4, "upper": observed + 0.4})


OF_EITHER = {
    "summary": lambda fit, crossing: by_parameter(fit.summary(level=0.9), crossing),
    "criteria": criteria,
    "residuals": residuals,
    "kaplan_meier_rmse": lambda fit, _: pd.DataFrame({"distance": [fit.kaplan_meier_rmse()]}),
    "kaplan_meier": kaplan_meier,
    "kaplan_meier by": kaplan_meier_by,
    "logrank": lambda fit, crossing: by_member(jc.logrank(fit.data, "arm"), crossing),
    "check_hazards": lambda fit, crossing: by_member(fit.check_hazards(), crossing, "covariate"),
    "effects": effects,
    "hypothesis": hypothesis,
    "sensitivity": sensitivity,
    "contrast difference": partial(contrast, "cumulative_incidence", False),
    "contrast ratio": partial(contrast, "restricted_mean", True),
    "frailties": lambda fit, crossing: by_unit(fit.frailties()[ENDS], crossing),
    "check_dependence": partial(spread_of, "check_dependence"),
    **{
        f"predict {quantity} {lifetime}": partial(predict, quantity, lifetime)
        for quantity in QUANTITIES
        for lifetime in (("own", "averaged") if quantity in ("joint_survival", "kendall_tau") else LIFETIMES)
    },
    "predict joint_survival alive": partial(predict, "joint_survival", "alive"),
}
OF_MAXIMUM = OF_EITHER | {"profile": profile, "bootstrap": partial(spread_of, "bootstrap")}
OF_POSTERIOR = OF_EITHER | {
    "influence": lambda fit, crossing: by_unit(fit.influence()[["kl"]], crossing),
    "log_likelihood": log_likelihood,
    "log_evidence": log_evidence,
    "to_arviz": arviz,
}
NONPARAMETRIC = ("residuals", "kaplan_meier", "kaplan_meier_rmse")
RANDOM = ("bootstrap", "check_dependence")


def refusal(name, crossing):
    """A word of the cause if this result has no meaning for the crossing, or else None."""
    words, is_single = name.split(), "single" in crossing
    is_of_pair = words[1:2] in (["joint_survival"], ["kendall_tau"])
    lifetime = words[2] if words[0] == "predict" else None
    is_ended, is_coupled = "terminal" in crossing or "competing" in crossing, not (is_single or crossing.is_independent)
    is_conditional = lifetime in ("last", "partner_failed", "partner_survived")
    causes = {
        "needs pairs|Unknown member|one lifetime": is_single
        and (
            is_of_pair
            or name in ("check_dependence", "sensitivity")
            or lifetime not in (None, "own", "averaged", "in_cluster", "alive", "path")
        ),
        "Unknown member": "cluster" in crossing and lifetime in ("first", "last"),
        "belong to clusters": name == "frailties" and "cluster" not in crossing,
        "for a clustered model": lifetime == "in_cluster" and "cluster" not in crossing,
        "differs within a cluster": (name == "predict joint_survival averaged" or lifetime == "both_alive")
        and "cluster" in crossing
        and "formulas" in crossing,
        "cumulative_incidence takes": is_ended
        and words[1:2] == ["cumulative_incidence"]
        and (is_conditional or lifetime == "both_alive"),
        "only the first": "competing" in crossing and (is_conditional or name == "check_dependence"),
        "Cox margin has": "cox" in crossing and (name == "criteria" or words[1:2] in (["hazard"], ["cure_fraction"])),
        "Cox margins take two steps": name == "sensitivity" and crossing.is_independent,
        "cannot take": name == "check_dependence"
        and "cluster" in crossing
        and ("spells" in crossing or "entry" in crossing),
        "With spells": "spells" in crossing
        and (
            (name == "residuals" and is_ended and is_coupled)
            or (name == "kaplan_meier_rmse" and "terminal" in crossing)
        ),
        "exact or right-censored": "intervals" in crossing
        and (name == "check_hazards" or ("terminal" in crossing and words[0] in NONPARAMETRIC)),
        "delayed entry": name == "check_hazards" and "entry" in crossing and is_coupled,
        "competing risks": name == "check_hazards" and "competing" in crossing and is_coupled,
        "needs covariates": name == "check_hazards" and "formulas" not in crossing,
        "does not depend on": words[0] == "contrast" and "formulas" not in crossing,
        "gives no evidence": name == "log_evidence" and "two_steps" in crossing,
        "one-step fit": name == "profile"
        and (
            "two_steps" in crossing
            or "robust" in crossing
            or ("cox" in crossing and not is_single and "competing" not in crossing)
        ),
    }
    return next((cause for cause, holds in causes.items() if holds), None)
