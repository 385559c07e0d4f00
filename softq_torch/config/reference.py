"""Writes docs/config.md from the schema's types and the YAML files' defaults and comments.

python -m softq_torch.config.reference > docs/config.md
"""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_type_hints

import yaml
from pydantic import TypeAdapter

from softq_torch.agent.settings import AgentSettings
from softq_torch.config.keys import CONF_DIR, schema_types
from softq_torch.config.schema import GROUPS
from softq_torch.config.validation import parameter_types
from softq_torch.support.components import locate

_INTRODUCTION = """\
# Config reference

<!-- Written by: python -m softq_torch.config.reference > docs/config.md -->

Set a key with `key=value`, and choose an option of a group with `group=name`. Whole numbers may be
written as `1e6`. [Overrides](overrides.md) covers quoting and experiment files of your own.
"""
_ENTRY = re.compile(r"(?P<indent> *)(?P<name>\w+):(?P<value>[^#]*)(?:# (?P<meaning>.*))?")
_BOUNDS = {"minimum": "≥", "ge": "≥", "exclusiveMinimum": ">", "gt": ">", "maximum": "≤", "le": "≤"}
_WORDS = {"string": "text", "array": "list", "object": "mapping"}


def reference() -> str:
    types = schema_types() | {f"network.{k}": v for k, v in get_type_hints(AgentSettings).items()}
    types |= {"resume": str | None, "plan": bool}
    known: set[str] = set()
    parts = [_INTRODUCTION, "## Root keys\n", _table(CONF_DIR / "config.yaml", "", types, known)]
    defaults = yaml.safe_load((CONF_DIR / "config.yaml").read_text("utf-8"))["defaults"]
    for group in GROUPS:
        parts.append(f"## {group}\n")
        paths = (CONF_DIR / group).iterdir()
        for path in sorted(paths, key=lambda path: ({group: path.stem} not in defaults, path)):
            content = yaml.safe_load(path.read_text("utf-8"))
            component = locate(content.get(group, content)["_target_"], group)
            own = {f"{group}.{k}": v for k, v in parameter_types(group, component).items()}
            default = " (default)" if {group: path.stem} in defaults else ""
            parts.append(f"**`{group}={path.stem}`**{default}. {_summary(path)}\n")
            parts.append(_table(path, "" if group in content else f"{group}.", types | own, known))
    presets = sorted((CONF_DIR / "experiment").iterdir())
    parts += [
        "## experiment\n",
        "".join(f"- `experiment={p.stem}`: {_summary(p)}\n" for p in presets),
    ]
    return "\n".join(filter(None, parts))


def _summary(path: Path) -> str:
    comments = re.findall(r"^# (?!@package)(.*)", path.read_text("utf-8"), re.MULTILINE)
    return " ".join(comments)


def _table(path: Path, prefix: str, types: Mapping[str, Any], known: set[str]) -> str:
    """A key is explained once, and is then ``known``. Later options give only its default."""
    rows, repeated = [], []
    for key, value, meaning in _entries(path, prefix):
        if key in known:
            repeated.append(f"`{key}={value}`")
        else:
            rows.append(f"| `{key}` | `{value}` | {_type_of(types[key])} | {meaning} |\n")
        known.add(key)
    defaults = f"It has {', '.join(repeated)}.\n"
    table = "| key | default | type | meaning |\n|---|---|---|---|\n" + "".join(rows)
    return "\n".join([defaults] * bool(repeated) + [table] * bool(rows))


def _entries(path: Path, prefix: str) -> Iterator[tuple[str, str, str]]:
    section = ""
    for line in path.read_text("utf-8").splitlines():
        if not (entry := _ENTRY.fullmatch(line)) or entry["name"] == "_target_":
            continue
        if not (value := entry["value"].strip()):
            section = f"{entry['name']}."
            continue
        key = prefix + (section if entry["indent"] else "") + entry["name"]
        if not entry["meaning"]:
            raise ValueError(f"{path}: {key} needs a comment that says what it means.")
        yield key, value, entry["meaning"]


def _type_of(annotation: Any) -> str:
    return _describe(TypeAdapter(annotation).json_schema())


def _describe(schema: Mapping[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(map(_describe, schema["anyOf"]))
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{value}`" for value in schema.get("enum") or [schema["const"]])
    bounds = {sign: schema[name] for name, sign in _BOUNDS.items() if name in schema}
    limits = ", ".join(f"{sign} {value:,}".removesuffix(".0") for sign, value in bounds.items())
    return f"{_WORDS.get(schema['type'], schema['type'])} {limits}".strip()


if __name__ == "__main__":
    print(reference(), end="")
