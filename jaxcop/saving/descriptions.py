"""Models in the plain form in which they are saved."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from jaxcop import copulas
from jaxcop.core.families import Family
from jaxcop.core.outline import Specification
from jaxcop.custom import Target
from jaxcop.errors import InputError
from jaxcop.model import Model, bases, formula


def describe_model(model: Specification) -> dict[str, Any]:
    """A model's arguments, and the names of the parts of it that are a user's own."""
    description = {"arguments": model.to_dict(), "label": model.label, "own": sorted(set(map(_name, model._own_parts)))}
    learned = model._learned if isinstance(model, Model) else {}
    if isinstance(model, Model) and any(map(formula.is_recoded, model.formulas.values())):
        # The first releases gave such a formula other columns. Their files are known by the lack of this entry.
        description["coding"] = "R"
    return description | ({"learned": {text: asdict(basis) for text, basis in learned.items()}} if learned else {})


def is_of_target(description: Mapping[str, Any]) -> bool:
    return "parameters" in description["arguments"]


def rebuild_model(description: Mapping[str, Any], families: Sequence[Any]) -> Any:
    """The described model, or None if it has a user's family that is not among `families`."""
    given = [family() if isinstance(family, type) else family for family in families]
    by_name = {_name(x): x for x in given}
    if set(description["own"]) - set(by_name):
        return None
    if is_of_target(description):
        target = by_name[description["label"]]
        if not isinstance(target, Target) or target.to_dict() != description["arguments"]:
            raise InputError(f"{target!r} does not have the saved parameters and priors, {description['arguments']}.")
        return target

    def find(name: Any) -> Any:
        if isinstance(name, str) and name.startswith("rotated_") and name not in description["own"]:
            return copulas.Rotated(copulas.resolve(find(name.removeprefix("rotated_"))))
        return by_name[name] if name in description["own"] else name

    arguments = dict(description["arguments"])
    arguments["priors"] = {key: find(prior) for key, prior in arguments["priors"].items()}
    if "coding" not in description:
        arguments["formulas"] = {key: formula.as_legacy(text) for key, text in arguments["formulas"].items()}
    model = Model(find(arguments.pop("copula")), [find(m) for m in arguments.pop("margins")], **arguments)
    return model._knowing({text: bases.from_json(x) for text, x in description.get("learned", {}).items()})


def needs_families(description: Mapping[str, Any]) -> InputError:
    own = ", ".join(description["own"])
    return InputError(f"This needs the code of {own}. Load with jc.load(path, families=[...]).")


def _name(part: Any) -> str:
    return part.name if isinstance(part, Family | Target) else str(part)
