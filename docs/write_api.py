"""Writes the reference of the Python API from the docstrings.

python docs/write_api.py > docs/api.md
"""

import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

_MODULES = "softq_torch", "softq_torch.losses", "softq_torch.tabular"
_INTRODUCTION = """\
# Python API

<!-- Written by: python docs/write_api.py > docs/api.md -->

These names stay in every later release. `softq_torch.__version__` is the version.
For a function of `losses`, `help` says more.
"""


def reference() -> str:
    parts = [_INTRODUCTION]
    for module in map(importlib.import_module, _MODULES):
        parts.append(f"## {module.__name__}\n\n{_text(module)}")
        for name in sorted(module.__all__, key=lambda name: inspect.isclass(getattr(module, name))):
            parts.extend(_entries(name, getattr(module, name)))
    return "\n".join(parts)


def _entries(name: str, item: Any) -> Iterator[str]:
    # The one comes from fit or load, and the other is only caught.
    is_called = callable(item) and name not in ("Policy", "UserError")
    text = _text(item)
    if inspect.isfunction(item) and item.__module__.startswith("softq_torch.losses"):
        text = text.partition("\n")[0] + "\n"
    yield f"**`{name}{_arguments(item) if is_called else ''}`**\n\n{text}"
    for own in vars(item) if inspect.isclass(item) else ():
        member = getattr(item, own, None)
        is_method = inspect.isroutine(member) or isinstance(member, property)
        if is_method and not own.startswith("_") and member.__doc__:
            yield from _entries(f"{name}.{own}", member)


def _arguments(item: Any) -> str:
    signature = inspect.signature(item)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(bare))


def _text(item: Any) -> str:
    text = re.sub(r":(?:func|meth|class):|(?<=`)`", "", inspect.getdoc(item) or "")
    text = (
        re.sub(r"\n {8}", " ", text).replace("Args:\n", "").replace("Returns:\n    ", "Returns: ")
    )
    return re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.MULTILINE) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
