"""Finding and building the classes that a config names by ``_target_``."""

import importlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

from softq_torch.errors import UserError
from softq_torch.support.naming import is_unimportable, recall

T = TypeVar("T")
_REFUSALS = TypeError, ValueError, AssertionError


def import_module(name: str, key: str) -> ModuleType:
    """Import a module that the user named. Errors inside it keep their traceback."""
    if all(part.isidentifier() for part in name.split(".")):
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError as error:
            if not f"{name}.".startswith(f"{error.name}."):
                raise
    raise UserError(
        f"{key}: there is no module '{name}'. Give a dotted name without .py, and run from the "
        "folder that holds it or put that folder on PYTHONPATH."
    )


def locate(path: str, key: str) -> Any:
    """Return what ``package.module.Name`` names."""
    if is_unimportable(path):
        return recall(path, key)
    module_name, _, name = path.rpartition(".")
    module = import_module(module_name, f"{key}={path}")
    if module_name == "__main__" and not hasattr(module, name):
        raise UserError(
            f"{key}={path}: {name} belongs to another script or notebook, and cannot be imported. "
            f"Define or import {name} in this one first. For runs that load anywhere, define it "
            "in a module."
        )
    if not hasattr(module, name):
        raise UserError(f"{key}={path}: module {module_name} has no '{name}'. Check the spelling.")
    return getattr(module, name)


def parameter_names(function: Callable[..., Any]) -> set[str]:
    return set(inspect.signature(function).parameters)


def construct(spec: Mapping[str, Any], base: type[T], key: str, *args: Any, **offers: Any) -> T:
    """Build ``spec["_target_"]`` from the rest of ``spec`` and those ``offers`` that it asks for.

    Specs also come from checkpoints, so only subclasses of ``base`` are called: a file can name no
    arbitrary function.
    """
    path = spec["_target_"]
    component = locate(path, f"{key}._target_")
    if not (isinstance(component, type) and issubclass(component, base)):
        raise UserError(
            f"{key}._target_={path} must be a subclass of {base.__module__}.{base.__name__}."
        )
    wanted = parameter_names(component)
    arguments = {name: value for name, value in offers.items() if name in wanted}
    arguments |= {name: value for name, value in spec.items() if name != "_target_"}
    try:
        inspect.signature(component).bind(*args, **arguments)
    except TypeError as error:
        raise UserError(
            f"{key}: {path} cannot be built: {error}. It takes: {', '.join(sorted(wanted))}."
        ) from None
    *earlier, last = _spellings(component, arguments, spec)
    for attempt in earlier:
        with suppress(*_REFUSALS):
            return component(*args, **attempt)
    try:
        return component(*args, **last)
    except _REFUSALS as error:
        if not component.__module__.startswith("gymnasium."):
            raise  # a fault in the user's own code keeps its traceback
        raise UserError(
            f"{key}: {path} cannot be built: {error}. Check its arguments and what it wraps."
        ) from None


def as_spec(given: str | Mapping[str, Any]) -> dict[str, Any]:
    """A dotted name alone stands for a ``_target_`` with no arguments."""
    return {"_target_": given} if isinstance(given, str) else dict(given)


def bound_function(given: str | Mapping[str, Any], key: str, *takes: str) -> Callable[..., Any]:
    """Return the function that a spec names, with the spec's other keys as its last arguments."""
    arguments = as_spec(given)
    function = locate(path := str(arguments.pop("_target_", "")), key)
    try:
        inspect.signature(function).bind(*takes, **arguments)
    except TypeError as error:
        raise UserError(
            f"{key}: {path} must be a function of the {' and the '.join(takes)}, and of the keys "
            f"given beside its _target_: {error}."
        ) from None
    return partial(function, **arguments)


def _spellings(
    component: type, arguments: dict[str, Any], spec: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """A config has no tuples. Lists are tried first, since a tuple indexes arrays differently."""
    yield arguments
    lists = {name for name, value in spec.items() if isinstance(value, list)}
    parameters = inspect.signature(component).parameters
    annotated = {
        n for n in lists & parameters.keys() if "tuple" in str(parameters[n].annotation).lower()
    }
    for names in [annotated] if annotated == lists else [annotated, lists]:
        if names:
            yield arguments | {name: _as_tuple(arguments[name]) for name in names}


def _as_tuple(value: Any) -> Any:
    return tuple(map(_as_tuple, value)) if isinstance(value, list) else value
