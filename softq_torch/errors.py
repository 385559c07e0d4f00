"""Failures that a user can mend, and that therefore need no traceback."""

import importlib
import importlib.util
from types import ModuleType


class UserError(Exception):
    """Bad input or a fault of the machine. The message names the cause and the remedy."""


class BadValueError(UserError, ValueError):
    """What an env gave, or a policy was given, does not fit the spaces."""

    def __init__(self, what: str, remedy: str, env: int = 0) -> None:
        super().__init__(what, remedy, env)
        self.what, self.remedy, self.env = what, remedy, env

    def __str__(self) -> str:
        return f"Got {self.what}. {self.remedy}"

    def located(self, env_id: str, when: str) -> UserError:
        return UserError(f"Env {self.env} of {env_id} gave {self.what}, at {when}. {self.remedy}")


class DivergedError(Exception):
    """The network's weights or outputs are no longer finite."""


def require_extra(package: str, extra: str, purpose: str) -> None:
    """Say how to install an optional dependency if it is missing, without importing it."""
    try:
        if importlib.util.find_spec(package) is not None:
            return
    except ModuleNotFoundError:  # the namespace that holds it
        pass
    raise UserError(
        f"{purpose} needs the package {package}, which is not installed. "
        f'In the softq_torch checkout, run: pip install ".[{extra}]"'
    )


class NotRecordableError(Exception):
    """The function's operations depend on its tensors' values."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    require_extra(module.partition(".")[0], extra, purpose)
    return importlib.import_module(module)
