"""Models in the plain form in which they are saved."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from jaxcop import copulas
from jaxcop.core import digests
from jaxcop.core.outline import Specification
from jaxcop.core.parameters import Family
from jaxcop.custom import Target
from jaxcop.errors import InputError
from jaxcop.model import Model, bases
from jaxcop.priors import Prior


def own_families(model: Specification) -> list[Any]:
    """The families in a model that are a user's own, or the whole of a `Target`."""
    return [part for part in model._own_code if not isinstance(part, Prior)]


def describe_model(model: Specification) -> dict[str, Any]:
    """A model's arguments, and the names of the parts of it that are a user's own."""
    description = {"arguments": model.to_dict(), "label": model.label, "own": sorted(set(map(_name, model._own_code)))}
    learned = model._learned if isinstance(model, Model) else {}
    return description | ({"learned": {text: asdict(basis) for text, basis in learned.items()}} if learned else {})


def identify_model(model: Specification) -> dict[str, Any]:
    """Its description, with what tells whether the user's code in it has changed."""
    if isinstance(model, Target):
        return describe_model(model) | {"code": model.replace()._fingerprint}
    families = own_families(model)
    return describe_model(model) | ({"code": digests.of_families(families)} if families else {})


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
    model = Model(find(arguments.pop("copula")), [find(m) for m in arguments.pop("margins")], **arguments)
    return model._knowing({text: bases.from_json(x) for text, x in description.get("learned", {}).items()})


def needs_families(description: Mapping[str, Any]) -> InputError:
    own = ", ".join(description["own"])
    return InputError(f"This needs the code of {own}. Load with jc.load(path, families=[...]).")


def _name(part: Any) -> str:
    return part.name if isinstance(part, Family | Target) else str(part)
