"""Names for the classes and functions given to ``fit``, since a config holds only text."""

import hashlib
import inspect
import itertools
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from softq_torch.errors import UserError

_MARK = "#"  # in the name of what no import can reach
_unimportable: dict[str, Any] = {}


def name_of(component: Any, key: str) -> str:
    """Return a ``_target_`` for a class or function, which this process at least can look up."""
    if not (inspect.isclass(component) or inspect.isfunction(component)):
        raise UserError(
            f"{key}: give the class itself, not a {type(component).__name__} object, and its "
            "arguments beside it: {'_target_': MyClass, 'width': 5}."
        )
    name = f"{component.__module__}.{component.__qualname__}"
    if getattr(sys.modules.get(component.__module__), component.__qualname__, None) is component:
        return name
    # One function can make several classes of one name, which a stored run must not confuse. A
    # counter would not do: a resume gets the class made anew, perhaps in another process.
    captured = repr([_summary(value) for value in _captured(component)])
    name += _MARK + hashlib.sha256(captured.encode()).hexdigest()[:8]
    _unimportable[name] = component
    return name


def name_of_object(thing: Any) -> str:
    """Return a name for a rule or a policy, by which this process at least can look it up."""
    module, own = getattr(thing, "__module__", None), getattr(thing, "__qualname__", None)
    if own and getattr(sys.modules.get(module or ""), own, None) is thing:
        return f"{module}.{own}"
    # Two lambdas have one name, and two objects one class.
    code = getattr(thing, "__code__", None)
    traits = [_summary(value) for value in _captured(thing)] if inspect.isfunction(thing) else []
    traits += [code.co_code, code.co_names, _summary(code.co_consts)] if code else []
    stem = f"{module}.{own or type(thing).__name__}{_MARK}"
    for attempt in itertools.count():
        name = stem + hashlib.sha256(repr([traits, attempt]).encode()).hexdigest()[:8]
        if inspect.isfunction(thing) or _unimportable.get(name, thing) == thing:
            break
    _unimportable[name] = thing
    return name


def is_unimportable(name: str) -> bool:
    return _MARK in name


def recall(name: str, key: str) -> Any:
    if name not in _unimportable:
        raise UserError(
            f"{key}={name} was defined inside a function or class of another process, and cannot "
            "be imported. Give it to softq_torch.fit again, together with resume=RUN_DIR. For runs "
            "that load anywhere, define it at the top level of a module."
        )
    return _unimportable[name]


def _captured(component: Any) -> Iterator[Any]:
    """Yield the values that a class or function took from where it was defined."""
    if inspect.isfunction(component):
        yield from component.__defaults__ or ()
        yield from (component.__kwdefaults__ or {}).values()
        for cell in component.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                yield cell.cell_contents
        return
    yield from component.__bases__
    for name, member in vars(component).items():
        member = getattr(member, "__func__", member)
        if inspect.isfunction(member):
            yield from _captured(member)
        elif not name.startswith("__"):
            yield member


def _summary(value: Any) -> Any:
    """Describe a value with no address, and nothing that training may change."""
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, tuple):
        return [_summary(item) for item in value]
    return getattr(value, "__name__", type(value).__name__)
