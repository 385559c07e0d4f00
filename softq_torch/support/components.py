"""Finding and building the classes that a config names by ``_target_``."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeVar

from softq_torch.errors import UserError

T = TypeVar("T")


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
    module_name, _, name = path.rpartition(".")
    module = import_module(module_name, f"{key}={path}")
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
    return component(*args, **arguments)
