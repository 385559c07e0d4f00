"""Which keys there are, and of what kind."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from softq_torch.config.schema import GROUPS, Config

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; in a checkout it lies beside it.
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

# Mappings whose keys are the user's own.
FREE_FORM = "env.kwargs", "eval.env_kwargs", "dataset_format.columns", "constraints"
_HYDRA_SECTIONS = "run", "sweep", "job", "launcher", "sweeper"


def is_within(key: str, *parents: str) -> bool:
    return any(f"{key}.".startswith(f"{parent}.") for parent in parents)


def value_at(values: Any, key: str) -> Any:
    """Return the value of a dotted key, or the word "unset"."""
    for part in key.split("."):
        if isinstance(values, list) and part.isdigit() and int(part) < len(values):
            values = values[int(part)]
        elif isinstance(values, Mapping) and part in values:
            values = values[part]
        else:
            return "unset"
    return values


def is_section(key: str) -> bool:
    """Whether a key holds further keys of ours or Hydra's. The root's key is empty."""
    if key in ("", "hydra", *GROUPS, *(f"hydra.{name}" for name in _HYDRA_SECTIONS)):
        return True
    return any(known.startswith(f"{key}.") for known in schema_types())


@cache
def schema_types(model: type[BaseModel] = Config, prefix: str = "") -> dict[str, Any]:
    """Return the annotation of each dotted key."""
    types: dict[str, Any] = {}
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            types |= schema_types(field.annotation, f"{prefix}{name}.")
        else:
            types[prefix + name] = field.rebuild_annotation()
    return types


@cache
def root_defaults(group: str) -> dict[str, Any]:
    """Return what conf/config.yaml itself sets in a group, for all of its options."""
    return yaml.safe_load((CONF_DIR / "config.yaml").read_text("utf-8")).get(group, {})


@cache
def known_keys() -> list[str]:
    """Return the schema's keys, and those of every shipped option."""
    keys = {*schema_types(), "resume", "plan", "experiment", "hydra.run.dir"} - {"choices"}
    for group in GROUPS:
        keys |= {f"{group}.{name}" for name in root_defaults(group)}
        for path in (CONF_DIR / group).glob("*.yaml"):
            content = yaml.safe_load(path.read_text("utf-8"))
            keys |= {f"{group}.{name}" for name in content.get(group, content)}
    return sorted(keys)


@cache
def preset_settings() -> list[tuple[str, Any]]:
    """Return each key of a group that a shipped preset sets, with the value that it gets."""
    presets = (yaml.safe_load(path.read_text("utf-8")) for path in CONF_DIR.glob("experiment/*"))
    return [
        (f"{group}.{name}", value)
        for preset in presets
        for group in GROUPS
        for name, value in preset.get(group, {}).items()
    ]
