"""Checking a config before any work starts, in words that name the key, value and remedy."""

import inspect
import json
from collections.abc import Collection, Mapping
from typing import Any, NotRequired, TypeVar, get_args, get_origin, get_type_hints

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from softq_torch.agent.settings import AgentSettings, claimed_by
from softq_torch.config.keys import root_defaults
from softq_torch.config.schema import GROUPS, SUPPLIED, TARGET_PARAMETERS, Config
from softq_torch.config.suggestions import suggestion
from softq_torch.errors import UserError
from softq_torch.support.components import locate

Model = TypeVar("Model", bound=BaseModel)


def validate(values: Mapping[str, Any], droppable: Collection[str] = ()) -> Config:
    """Return the typed config.

    Args:
        values: The plain config.
        droppable: Keys, such as ``target.lam``, that a preset set for another option of their group
            than the user then chose. They are dropped if the chosen option has no use for them.
    """
    config = validate_section(Config, values)
    options = {group: _option(group, getattr(config, group), droppable) for group in GROUPS}
    for wrapper in config.env.wrappers:
        if isinstance(wrapper, dict) and "_target_" not in wrapper:
            raise UserError(f"env.wrappers: {wrapper} needs a _target_, the wrapper's class.")
    is_batched = config.env.vectorization in ("native", "envpool")
    if (config.limits or config.env.reward_weights) and is_batched:
        raise UserError(
            "constraints and env.reward_weights need env.vectorization=sync, subprocess or ray."
        )
    if config.env.reward_weights and config.dataset:
        raise UserError("env.reward_weights does not weigh a dataset. Drop one of them.")
    return config.model_copy(update=options)


def validate_section(model: type[Model], values: Mapping[str, Any]) -> Model:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise UserError(_explain(error, values, (), suggest=model is Config)) from None


def parameter_types(group: str, component: Any) -> dict[str, Any]:
    """Return the annotation of each argument that a group's option takes."""
    function = component.__init__ if inspect.isclass(component) else component
    hints = get_type_hints(function, include_extras=True) if _is_ours(component) else {}
    types: dict[str, Any] = {}
    for name, parameter in inspect.signature(component).parameters.items():
        if parameter.kind is not parameter.VAR_KEYWORD:
            types[name] = hints.get(name, Any)
        elif unpacked := get_args(hints.get(name)):
            for key, kind in get_type_hints(unpacked[0], include_extras=True).items():
                types[key] = get_args(kind)[0] if get_origin(kind) is NotRequired else kind
    types = {name: kind for name, kind in types.items() if name not in SUPPLIED[group]}
    if group == "target":
        types |= {name: kind for name, kind in TARGET_PARAMETERS.items() if name in types}
    if group == "network":
        types |= get_type_hints(AgentSettings) | dict.fromkeys(claimed_by(component), Any)
    return types


def as_typed(value: Any) -> str:
    """Return a value much as it is written in an override."""
    return (
        value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), default=str)
    )


def _option(group: str, values: Mapping[str, Any], droppable: Collection[str]) -> dict[str, Any]:
    path = values.get("_target_")
    if not isinstance(path, str):
        raise UserError(f"{group} has no _target_. Choose an option with {group}=NAME.")
    component = locate(path, f"{group}._target_")
    if not callable(component):
        raise UserError(f"{group}._target_={path} must name a class or a function.")
    types = parameter_types(group, component)
    checked = {"_target_": path}
    for name, value in values.items():
        if f"{group}.{name}" in droppable and _hides_a_default(group, component, name, value):
            continue
        if name in types:
            checked[name] = _checked(value, types[name], group, name)
        elif name != "_target_" and f"{group}.{name}" not in droppable:
            hint = suggestion(f"{group}.{name}", types) or f" Drop it, or choose another {group}."
            raise UserError(f"{group}.{name}={as_typed(value)}: {path} has no such setting.{hint}")
    return checked


def _is_ours(component: Any) -> bool:
    return str(component.__module__).startswith("softq_torch.")


def _hides_a_default(group: str, component: Any, name: str, value: Any) -> bool:
    """Our ``hidden_sizes: null``, for one, must not replace the default of a user's network."""
    parameter = inspect.signature(component).parameters.get(name)
    if parameter is None or _is_ours(component) or parameter.default is parameter.empty:
        return False
    if group == "network" and name in claimed_by(component):
        return value == root_defaults(group)[name]
    return value is None and parameter.default is not None


def _checked(value: Any, kind: Any, *key: str) -> Any:
    adapter = TypeAdapter(
        kind, config=ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    )
    try:
        return adapter.dump_python(adapter.validate_python(value), mode="json", warnings=False)
    except ValidationError as error:
        raise UserError(_explain(error, value, key)) from None


def _explain(
    error: ValidationError, values: Any, prefix: tuple[str, ...], suggest: bool = False
) -> str:
    """Give a line for each bad key, with what each branch of its type would have taken."""
    problems: dict[str, list[str]] = {}
    hints: dict[str, str] = {}
    for detail in error.errors():
        key, value = list(prefix), values
        for part in detail["loc"]:  # the rest of a location names list entries and union branches
            if isinstance(value, Mapping) and (part in value or detail["type"] == "missing"):
                key, value = [*key, str(part)], value.get(part)
        message = {
            "extra_forbidden": "there is no such key; check its spelling against --help",
            "model_type": "this is a section, so set the keys inside it",
            "missing": "this key is required",
            "list_type": "it must be a list, as in [a] or [a, b]",
            "tuple_type": "it must be a list, as in [a, b]",
        }.get(detail["type"], detail["msg"].replace("Input should", "it must"))
        setting = ".".join(key) + ("" if detail["type"] == "missing" else f"={as_typed(value)}")
        if suggest and detail["type"] in ("extra_forbidden", "model_type"):
            hints[setting] = suggestion(".".join(key))
            message = message.partition(";")[0] if hints[setting] else message
        problems.setdefault(setting, []).append(message.removeprefix("Value error, "))
    return "\n".join(
        f"{key}: {', or '.join(dict.fromkeys(why))}.{hints.get(key, '')}"
        for key, why in problems.items()
    )
