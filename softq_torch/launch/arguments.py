"""``key=value`` arguments for the commands that need no composed config."""

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import yaml
from pydantic import AfterValidator, BaseModel, ConfigDict

from softq_torch.config.validation import validate_section
from softq_torch.errors import UserError
from softq_torch.runs.console import printing_messages
from softq_torch.support.files import expand_home

OutputPath = Annotated[Path, AfterValidator(expand_home)]


class Arguments(BaseModel):
    """A command's keys as fields. The docstring and the fields' descriptions are its help."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


Parsed = TypeVar("Parsed", bound=Arguments)


def run_command(model: type[Parsed], command: Callable[[Parsed], None]) -> None:
    if {"-h", "--help"} & set(sys.argv):
        print(model.__doc__, end="\n\n")
        for name, field in model.model_fields.items():
            default = "" if field.is_required() or field.default in (None, {}) else field.default
            print(f"  {f'{field.alias or name}={default}':20}{field.description}")
        return
    gc.freeze()  # or the exit would walk all of PyTorch's objects, for half a second
    with exiting_on_user_errors(), printing_messages():
        command(validate_section(model, dict(map(_split, sys.argv[1:]))))


def from_yaml(value: Any) -> Any:
    """Read an argument that is a list or a mapping."""
    try:
        return yaml.safe_load(value) if isinstance(value, str) else value
    except yaml.YAMLError:
        raise ValueError("it must be YAML, such as {name: value}") from None


def require_suffix(key: str, path: Path | None, *suffixes: str) -> None:
    """Refuse before the work, and so that a slip such as ``to=last.pt`` overwrites nothing."""
    if path is not None and path.suffix.lower() not in suffixes:
        raise UserError(f"{key}={path}: the name must end in {' or '.join(suffixes)}.")
    if path is not None and not path.parent.is_dir():
        raise UserError(f"{key}={path}: there is no folder {path.parent}. Make it first.")


@contextmanager
def exiting_on_user_errors() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise SystemExit(f"Error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def _split(argument: str) -> tuple[str, str]:
    key, equals, value = argument.partition("=")
    if not equals:
        raise UserError(f"Cannot read '{argument}'. Write key=value; --help lists the keys.")
    # The train command needs an inner pair of quotes at times, so they are accepted here too.
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return key, value[1:-1] if quoted else value
