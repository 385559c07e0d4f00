"""What the text of a YAML file means, without YAML 1.1's surprises."""

import copy
import logging
import re
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import yaml
from omegaconf._utils import get_yaml_loader

from softq_torch.config.keys import CONF_DIR, FREE_FORM, is_section, is_within, schema_types
from softq_torch.config.schema import GROUPS
from softq_torch.errors import UserError

log = logging.getLogger(__name__)

_WHOLE = re.compile(r"[-+]?[0-9][0-9_]*")
_REAL = re.compile(r"[-+]?([0-9]+(_[0-9]+)*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_BASE_60 = re.compile(r"[-+]?[0-9][0-9_]*(:[0-9]+)+(\.[0-9_]*)?")
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}
_DEEPEST, _MOST_VALUES = 32, 100_000
_MERGE = "tag:yaml.org,2002:merge"


def read_values(text: str, path: Path, package: str) -> tuple[dict[Any, Any], dict[str, Any]]:
    """Return a file's nested values, and the options it chooses, as in ``target: retrace``.

    Args:
        text: The file's content.
        path: The file, for messages.
        package: The key under which its content goes. It is empty for the root.
    """
    return copy.deepcopy(_parsed(text, path, package))


@lru_cache(64)  # a sweep or a preset composes the same files again and again
def _parsed(text: str, path: Path, package: str) -> tuple[dict[Any, Any], dict[str, Any]]:
    if not path.is_relative_to(CONF_DIR):  # ours are small
        _require_modest_size(text, path)
    reader = _Reader(text, path)
    root = reader.loader.get_single_node()
    if not isinstance(root, yaml.MappingNode):
        raise UserError(f"{path} must hold lines of 'key: value', with a space after ':'.")
    return reader.value(root, package), reader.choices


def _require_modest_size(text: str, path: Path) -> None:
    """The parser's events come with no recursion, and an alias is counted and not expanded."""
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []  # each one's anchor, and the count at its start
    count = 0
    for event in yaml.parse(text, get_yaml_loader()):
        if isinstance(event, yaml.AliasEvent):
            is_within_itself = any(event.anchor == anchor for anchor, _ in opened)
            count += _MOST_VALUES if is_within_itself else sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = count - start
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
        count += 1
        if len(opened) > _DEEPEST or count > _MOST_VALUES:
            raise UserError(
                f"{path}: a config may be nested {_DEEPEST} deep, and have {_MOST_VALUES:,} values "
                "with its aliases written out. Put large data in a file that your env reads."
            )


@cache  # Hydra reads a file several times
def warn_once(message: str) -> None:
    log.warning(f"Warning: {message}")


class _Reader:
    def __init__(self, text: str, path: Path) -> None:
        self.loader = get_yaml_loader()(text)
        self.choices: dict[str, Any] = {}
        self._text, self._path = text, path

    def value(self, node: yaml.Node, key: str) -> Any:
        if isinstance(node, yaml.MappingNode) and node.tag.endswith(":map"):
            return self._mapping(node, key)
        if isinstance(node, yaml.SequenceNode) and node.tag.endswith(":seq"):
            return [self.value(item, f"{key}.{index}") for index, item in enumerate(node.value)]
        if self._is_bare(node) and (node.value.lower() in _SWITCHES or node.value == "None"):
            return self._word(node, key)
        return self._literal(node)

    def _mapping(self, node: yaml.MappingNode, parent: str) -> dict[Any, Any]:
        values: dict[Any, Any] = {}
        inherited: dict[Any, Any] = {}
        for name_node, value_node in node.value:
            if name_node.tag == _MERGE:
                sources = self.value(value_node, parent)
                for source in sources if isinstance(sources, list) else [sources]:
                    if not isinstance(source, dict):
                        raise UserError(f"{self._place(name_node)}: << needs a mapping's alias.")
                    inherited = source | inherited
                continue
            if not isinstance(name_node, yaml.ScalarNode):
                raise UserError(f"{self._place(name_node)}: a key must be a name.")
            name = self._literal(name_node)
            if isinstance(name, str) and is_section(parent):
                name = name.strip()
            key = f"{parent}.{name}" if parent else str(name)
            value = self.value(value_node, key)
            if key == "experiment" and isinstance(value, list) and value:  # presets add up
                self._put(self.choices, {key: list(map(str, value))}, "", name_node)
                continue
            if not parent and _is_group(key) and isinstance(value, str) and "${" not in value:
                self._put(self.choices, {key: value.strip()}, "", name_node)
            elif value is None and not value_node.value and (is_section(key) or key in FREE_FORM):
                continue  # all its keys are commented out
            else:
                self._put(values, _nested(name, value, parent), parent, name_node)
        return inherited | values

    def _put(self, into: dict[Any, Any], new: dict[Any, Any], parent: str, at: yaml.Node) -> None:
        for name, value in new.items():
            key = f"{parent}.{name}" if parent else str(name)
            if name not in into:
                into[name] = value
            elif isinstance(value, dict) and isinstance(into[name], dict):
                self._put(into[name], value, key, at)
            else:
                raise UserError(f"{self._place(at)}: found duplicate key {key}. Keep one of them.")

    def _literal(self, node: yaml.Node) -> Any:
        if self._is_bare(node):
            if _WHOLE.fullmatch(node.value):
                return int(node.value.replace("_", ""))  # a leading zero does not make it octal
            if _REAL.fullmatch(node.value):
                return float(node.value)
            if _BASE_60.fullmatch(node.value) or node.value.lower() in (*_SWITCHES, "="):
                return node.value
        return self.loader.construct_object(node, deep=True)

    def _word(self, node: yaml.Node, key: str) -> Any:
        """Read yes, no, on, off or Python's None by the type of its key, where that is known."""
        word, kinds = node.value, schema_types()
        if is_within(key, "dataset_format.columns", "defaults") or key in GROUPS:
            return word
        if key in kinds and kinds[key] is not bool:
            return None if word == "None" else word
        value = self.loader.construct_object(node)
        if is_within(key, *FREE_FORM, "env.wrappers"):
            other = "null for no value" if word == "None" else "true or false for a switch"
            warn_once(
                f"{self._place(node)}: {key}: {word} is read as {value!r}. "
                f"Write {other}, or '{word}' in quotes for text."
            )
        return value

    def _is_bare(self, node: yaml.Node) -> bool:
        """Whether it is a scalar with neither quotes nor a tag."""
        if not isinstance(node, yaml.ScalarNode) or node.style:
            return False
        return not self._text.startswith("!", node.start_mark.index)

    def _place(self, node: yaml.Node) -> str:
        return f"{self._path}, line {node.start_mark.line + 1}"


def _is_group(key: str) -> bool:
    return key in (*GROUPS, "experiment", "hydra/launcher", "hydra/sweeper")


def _nested(name: Any, value: Any, parent: str) -> dict[Any, Any]:
    """Split a dotted key, except among names that are the user's own."""
    if not (isinstance(name, str) and "." in name and is_section(parent)):
        return {name: value}
    first, _, rest = name.partition(".")
    key = f"{parent}.{first}" if parent else first
    if key in FREE_FORM:  # as on the command line
        for part in reversed(rest.split(".")):
            value = {part: value}
        return {first: value}
    return {first: _nested(rest, value, key)}
