"""What can be said against a fit: before it runs, and from its result."""

from collections.abc import Mapping

import numpy as np

from jaxcop.copulas import Copula
from jaxcop.data import Data
from jaxcop.engine.program import compiled
from jaxcop.errors import InputError
from jaxcop.model.blocks import Block
from jaxcop.model.structure import Designs, Structure


def before_fit(structure: Structure, data: Data, has_prior: bool) -> list[str]:
    """Raise if the data cannot identify the model. Returns warnings about lesser faults."""
    notes = []
    for member, label in enumerate(data.member_names):
        own = [block.name for block in structure.blocks_of(member) if len(block.members) == 1]
        if not data.event_times(member).size and (own or not data.event_times(1 - member).size):
            whose = f"Member {member + 1} ({label})" if data.members else label.capitalize()
            cause = f"{whose} has no events, only censored times"
            if not has_prior:
                raise InputError(f"{cause}, so the likelihood has no maximum.")
            notes.append(f"{cause}: its estimates come mostly from the prior.")
    if data.n < len(structure.names):
        notes.append(
            f"There are fewer {'pairs' if data.is_paired else 'lifetimes'} ({data.n}) than "
            f"parameters ({len(structure.names)}), too few to identify the model."
        )
    if any(block.design for block in structure.blocks):
        designs = compiled(Structure.designs_of, structure)(data)
        for block in structure.blocks:
            _check_design(block, designs, data)
    return notes


def _check_design(block: Block, designs: Designs, data: Data) -> None:
    if not block.design:
        return
    missing = np.zeros((data.n, 2), bool) if data.missing is None else data.missing.reshape(data.n, -1)
    parts = []
    for columns, member in zip(designs[block.name], block.members or (None,), strict=True):
        is_seen = ~np.asarray(missing.any(1) if member is None else missing[:, member])
        rows = np.stack(columns, axis=1)
        for row, column in np.argwhere(~np.isfinite(rows) & is_seen[:, None])[:1]:
            pair = f"row {row}" if data.ids is None else f"pair {data.ids[row]}"
            raise InputError(
                f"The covariate {block.design.names[column]!r} is missing or infinite for {pair}. "
                "Fill it in, or leave that pair out."
            )
        parts.append(rows[is_seen])

    matrix = np.concatenate(parts)
    matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny)
    new_part = np.abs(np.diag(np.linalg.qr(matrix, mode="r")))
    for column in np.flatnonzero(np.pad(new_part, (0, matrix.shape[1] - new_part.size)) < 1e-11)[:1]:
        weights = np.linalg.lstsq(matrix[:, :column], matrix[:, column])[0]
        twins = ", ".join(repr(block.design.names[k]) for k in np.flatnonzero(np.abs(weights) > 1e-6))
        is_constant = np.ptp(matrix[:, column]) < 1e-13
        fault = "is constant" if is_constant else f"duplicates {twins} (it is a linear combination)"
        hint = " To compare the members, share the parameter." if is_constant and _varies(block, column, data) else ""
        raise InputError(
            f"In the formula of {block.name!r}, the covariate {block.design.names[column]!r} {fault}, "
            f"so its effect cannot be estimated.{hint}"
        )


def _varies(block: Block, column: int, data: Data) -> bool:
    names = block.design.variables(column) if block.design else ()
    return any(data.encoded[name].values.ndim == 2 for name in names)


def dependence_limits(structure: Structure, draws: Mapping[str, np.ndarray]) -> list[str]:
    """Warn if the dependence presses against a limit of what the copula can express.

    `draws` are a posterior's, or the one estimate. A posterior presses against a limit if it is
    near it and still rising there. Its distance from the limit is then nearly exponential, with
    a coefficient of variation near 1, where a posterior that levels off has at most 0.76.
    """
    blocks = structure.blocks_of(None)
    if structure.copula is None or len(blocks) != 1 or blocks[0].design:
        return []
    declared, values = blocks[0].parameter, draws[blocks[0].name]
    ends = [(declared.lower, declared.includes_lower), (declared.upper, declared.includes_upper)]
    for end in (end for end, is_included in ends if is_included):
        gap = np.abs(values - end)
        is_pressing = gap.max() == 0 or (gap.mean() < 0.25 and gap.std() > 0.87 * gap.mean())
        if is_pressing:
            tau = float(compiled(_tau, structure.copula, blocks[0].base)(float(end)))
            if abs(tau) > 1e-6:
                others = "clayton, frank or gumbel" if tau > 0 else "frank or gaussian"
                return [
                    f"The dependence is at its limit of {end:g}, where Kendall's tau is {tau:.2f}: the data "
                    f"may be more dependent than the {structure.copula.name} copula can express. "
                    f"Try another copula, such as {others}."
                ]
    return []


def _tau(copula: Copula, name: str, value: float) -> object:
    return copula.kendall_tau({name: value})
