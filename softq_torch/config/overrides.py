"""Smoothing ``key=value`` arguments for Hydra, and explaining what it refuses."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from softq_torch.compat.retired_keys import RETIRED
from softq_torch.config.keys import FREE_FORM
from softq_torch.config.python_values import arguments_of
from softq_torch.config.schema import GROUPS
from softq_torch.config.suggestions import suggestion
from softq_torch.errors import UserError
from softq_torch.support.files import expand_home

Overrides = Sequence[str] | Mapping[str, Any]

CHOICES = *GROUPS, "experiment"
_PATH_KEYS = (
    "resume",
    "init_from",
    "dataset",
    "prior.path",
    "eval.baseline",
    "eval.opponent",
    "game.opponent",
    "hydra.run.dir",
    "hydra.sweep.dir",
)
_TAKEN_AS_IS = re.compile(r"[\w/.:+@%*?|$-]*", re.ASCII)
_NUMBER = re.compile(r"[-+]?[\d._]*\d[\d._]*([eE][-+]?\d+)?")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def prepare(arguments: Sequence[str], sweeping: bool = False) -> list[str]:
    """Let paths be typed with no second layer of quotes, and free-form keys with no ``+``."""
    resuming = any(
        a.startswith("resume=") and a not in ("resume=auto", "resume=null") for a in arguments
    )
    prepared = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if key in CHOICES and value.lower() == "null":  # Hydra fails on it with a traceback
            value = "none"
        if key.startswith(tuple(f"+{group}." for group in GROUPS)):
            key = f"+{key}"  # Hydra would refuse a user's argument whose name we have since taken
        if equals and not key.startswith(("-", "+", "~")):
            if key in _PATH_KEYS and not (sweeping and "," in value):
                value = _quoted(value)
            # An option's keys are checked against its own signature, and a resumed run's against
            # its own config, neither of which Hydra knows.
            free = (
                key.startswith((*FREE_FORM, *(f"{group}." for group in GROUPS))) or key in RETIRED
            )
            if free or (resuming and key not in CHOICES and not key.startswith("hydra")):
                key = f"++{key}"
        prepared.append(f"{key}{equals}{value}")
        if resuming and key == "++resume" and not sweeping:
            prepared.append("hydra.run.dir=.")  # Hydra would make a folder, and may not be able to
    return prepared


def _quoted(path: str) -> str:
    already_quoted = len(path) > 1 and path[0] == path[-1] and path[0] in "'\""
    if already_quoted or (_TAKEN_AS_IS.fullmatch(path) and not _NUMBER.fullmatch(path)):
        return path
    path = str(expand_home(path)) if path.startswith("~") else path
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), path)
    return f"'{escaped}'"


def as_arguments(overrides: Overrides) -> list[str]:
    if isinstance(overrides, str):
        raise UserError(f"overrides must be a list or a dictionary, such as {overrides.split()}.")
    if not isinstance(overrides, Mapping):
        return list(overrides)
    return [line for key, value in overrides.items() for line in arguments_of(key, value)]


@contextmanager
def explaining_hydra_errors(overrides: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except OverrideParseException as error:
        raise UserError(
            f"Cannot read '{error.override.lstrip('+')}'. Write key=value with no spaces around "
            "'=', and put a value that has spaces, accents or '=' in two pairs of quotes: "
            "key=\"'a b'\"."
        ) from None
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        options = f"Choose from: {', '.join(error.options)}." if error.options else ""
        if group == "experiment":
            options += " For your own, save DIR/experiment/NAME.yaml and add --config-dir DIR."
        raise UserError(f"{group}={name} is not an option. {options}".strip()) from None
    except (HydraException, OmegaConfBaseException) as error:
        if unknown := re.match(r"Could not override '(.+?)'", str(error)):
            typed = next((item for item in overrides if key_of(item) == unknown[1]), unknown[1])
            hint = suggestion(unknown[1]) or " See --help."
            raise UserError(f"{typed}: there is no such key.{hint}") from None
        causes = [str(part).strip() for part in (error, error.__cause__) if part]
        raise UserError("\n".join(causes)) from None
