"""From what a user names as a policy, a baseline or an opponent, to that player."""

import os
from typing import Any

from softq_torch.errors import UserError
from softq_torch.policies.policy import Policy
from softq_torch.policies.rules import Rule
from softq_torch.runs.checkpoints import load
from softq_torch.search.searcher import Search
from softq_torch.support.components import locate
from softq_torch.support.files import expand_home
from softq_torch.support.naming import is_unimportable

Contender = Policy | Rule


def contender(given: Any, key: str) -> Contender:
    """Text names a run if there is such a file or folder, and else a function."""
    name = f"The {key}"
    if isinstance(given, str | os.PathLike):
        text, name = os.fspath(given), f"{key}={given}"
        is_dotted = "." in text and all(part.isidentifier() for part in text.split("."))
        if os.access(expand_home(text), os.F_OK) or text.endswith(".pt"):
            try:
                return load(text)
            except UserError as error:
                raise UserError(f"{name}: {error}") from None
        if not (is_dotted or is_unimportable(text)):
            raise UserError(
                f"{name} is neither a run's folder nor the dotted name of a function, such as "
                "shop.rule. Check the path."
            )
        given = locate(text, key)
    if getattr(given, "__func__", None) in (Policy.act, Search.act):  # which need more than that
        given = given.__self__
    if isinstance(given, Policy):
        return given
    if isinstance(given, Search):
        return Rule(given.act, name, given.policy)
    if isinstance(given, type) or not callable(function := getattr(given, "act", given)):
        raise UserError(
            f"{name} must be a policy, a run, or a function from one observation to an action, "
            f"and is {given!r:.60}." + " Give an object of that class." * isinstance(given, type)
        )
    return Rule(function, name)


def config_of(own: Contender) -> dict[str, Any]:
    policy = own if isinstance(own, Policy) else own.guide
    return policy._origin.get("config", {}) if policy else {}


def is_greedy(own: Contender) -> bool:
    return config_of(own).get("eval", {}).get("greedy", True)
