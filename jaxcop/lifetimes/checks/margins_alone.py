"""The guard against a wrong copula: each margin's coefficients beside those of that margin fitted alone.

A margin fitted alone does not rest on the copula. If the model is true both estimate the same coefficients, so their
difference is tested as by Hausman (1978). Its covariance comes from each observation's influence on the two
estimates, which unlike a difference of two covariances cannot be negative.
"""

import numpy as np
import pandas as pd

from jaxcop.core.method import Status
from jaxcop.core.stages import stage
from jaxcop.data import Data
from jaxcop.engine.hosted import HostedLikelihood
from jaxcop.lifetimes.structure import Structure
from jaxcop.optimise import sandwich
from jaxcop.optimise.mle import Top

#: The share of true models that get the warning, at most.
LEVEL = 0.01
# A difference is never taken to be known better than this share of its coefficient's standard error.
_FLOOR = 0.1
# A coefficient that rests on fewer observations than this has no variance that can be estimated.
_LEAST_COUNT = 5
# A posterior's interval is called too narrow if it should be this many times as wide.
_TOO_NARROW = 1.25


def compared(structure: Structure, data: Data) -> dict[int | str, list[int]]:
    """By member, the free parameters that are slopes of a margin which can be fitted alone."""
    if not structure.form.is_coupled or data._is_truncated or data._has_repeats:
        return {}
    shared = any(len(group.members) == 2 for group in structure.free_groups)
    found: dict[int | str, list[int]] = {}
    for group, columns in structure.columns.items():
        # The other member of a terminal event is censored in a way that depends on its lifetime.
        if group.members and (not data.terminal or (group.members[0] + 1 == data.terminal and not shared)):
            names = [
                x for k, x in enumerate(structure.names_of(group)) if columns.factors[k] and not columns.is_stratum(k)
            ]
            member = "both" if len(group.members) == 2 else group.members[0] + 1
            found.setdefault(member, []).extend(map(structure.names.index, names))
    return {member: places for member, places in found.items() if places}


def table(
    structure: Structure, data: Data, likelihood: HostedLikelihood, position: np.ndarray | None
) -> pd.DataFrame | None:
    """A row a coefficient, or None if there is nothing to compare. `position` is the maximum's, if it is known."""
    from scipy.special import fdtrc

    if not (members := compared(structure, data)) or (margins := likelihood.first_step()) is None:
        return None
    with stage("fitting the margins alone"):
        joint = Top.of(likelihood) if position is None else Top.near(likelihood, position)
        alone = Top.near(margins, joint.mode.position[: margins.size])
        if max(joint.status(likelihood), alone.status(margins)) > Status.boundary:
            return None
        of_joint, of_alone = (
            top.influence(density) @ top.stencil.derivative(top.points.T)
            for top, density in ((joint, likelihood), (alone, margins))
        )
    parts, counts = [], _effective_counts(structure, data)
    for member, every in members.items():
        if not (places := [k for k in every if counts[k] >= _LEAST_COUNT]):
            continue
        count = 1 / np.mean(1 / counts[places])
        gap = joint.mode.point[places] - alone.mode.point[places]
        own = sandwich.covariance(of_alone[:, places], data.weights)
        spread = sandwich.covariance(of_joint[:, places] - of_alone[:, places], data.weights) + _FLOOR**2 * own
        errors, size = np.sqrt(np.diag(own)), len(places)
        if count <= size or not np.isfinite(spread / errors).all():
            continue
        statistic = gap / errors @ np.linalg.pinv(spread / errors / errors[:, None]) @ (gap / errors)
        # Hotelling's F allows for few clusters, and Bonferroni's factor for two members.
        p_value = min(len(members) * fdtrc(size, count - size, statistic * (count - size) / count / size), 1.0)
        columns = {"joint": joint.mode.point[places], "alone": alone.mode.point[places], "alone_se": errors}
        names = [structure.names[k] for k in places]
        parts.append(pd.DataFrame({"member": str(member), "parameter": names, **columns, "p_value": p_value}))
    return pd.concat(parts, ignore_index=True) if parts else None


def _effective_counts(structure: Structure, data: Data) -> np.ndarray:
    """For each coefficient of a margin, on how many observations it rests (Carter, Schnepel and Steigerwald, 2017).

    It is `sum(h)**2 / sum(h**2)`, where `h` is an observation's sum of squares of what the other covariates leave of
    this one. So an arm that has two clusters gives about 2, however many the other has.
    """
    records, counts = structure.observe(data), np.zeros(len(structure.names))
    weights = np.ones(data.n) if data.weights is None else data.weights
    for group in (group for group in structure.columns if group.members):
        design, units = np.concatenate(records.designs[group.name]), np.tile(data._units, len(group.members))
        roots = np.sqrt(np.concatenate([records.shares(j) for j in group.members]) * weights[units])
        design = roots[:, None] * design
        left = np.linalg.pinv(design / np.linalg.norm(design, axis=0))
        squares = np.array([np.bincount(units, x**2) / weights for x in left])
        counts[[*map(structure.names.index, structure.names_of(group))]] = (squares @ weights) ** 2 / (
            squares**2 @ weights
        )
    return counts


def narrow_intervals(structure: Structure, data: Data, likelihood: HostedLikelihood) -> list[str]:
    """A warning if the first of two steps, which takes dependent lifetimes as independent, is too sure of an effect."""
    members = compared(structure, data)
    places = members.get(1 if data._clusters is not None else "both")
    if not places or (margins := likelihood.first_step()) is None:
        return []
    top = Top.of(margins)
    if top.status(margins) != Status.ok:
        return []
    slopes = top.stencil.derivative(top.points.T)[:, places]
    plain = np.diag(slopes.T @ np.linalg.solve(top.mode.curvature, slopes))
    factors = np.sqrt(np.diag(sandwich.covariance(top.influence(margins) @ slopes, data.weights)) / plain)
    if not factors.max() > _TOO_NARROW:
        return []
    return [
        "The first of two steps takes dependent lifetimes as independent, so its intervals are too narrow: that of "
        f"{structure.names[places[factors.argmax()]]} should be {factors.max():.1f} times as wide. Sample in one "
        "step, or use jc.mle(..., two_step=True), whose errors allow for the dependence."
    ]


def doubts(structure: Structure, data: Data, found: pd.DataFrame) -> list[str]:
    """A warning for each member whose coefficients differ by more than chance."""
    messages = []
    for member, rows in found[found["p_value"] < LEVEL].groupby("member"):
        worst = rows.loc[((rows["joint"] - rows["alone"]).abs() / rows["alone_se"]).idxmax()]
        is_named = data.is_paired and member != "both"
        whose = f"The coefficients of {data.member_names[int(member) - 1]}" if is_named else "The margin's coefficients"
        remedy = "fit that member alone" if data.terminal else "use jc.mle(..., two_step=True)"
        multipliers = tuple(getattr(margin, "proportional", None) for margin in structure.form.margins)
        is_ratio = any(g.base in multipliers and worst["parameter"] in structure.names_of(g) for g in structure.columns)
        ratios = ", which are hazard ratios of {:.3g} and {:.3g}".format(*np.exp([worst["joint"], worst["alone"]]))
        assert structure.form.copula is not None
        messages.append(
            f"{whose} differ from those of the margin fitted alone by more than chance (p = {worst['p_value']:.2g}): "
            f"{worst['parameter']} is {worst['joint']:.3g} here, and {worst['alone']:.3g} alone{ratios * is_ratio}. "
            f"This is a sign that the {structure.form.copula.name} copula, or a margin, is wrong and distorts the "
            f"effects. Compare other copulas, try more flexible margins such as 'spline', or {remedy}."
        )
    return messages
