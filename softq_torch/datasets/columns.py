"""Which of a table's columns mean what."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from softq_torch.datasets.table import LogFormat
from softq_torch.errors import UserError
from softq_torch.replay.dataset import bad_data
from softq_torch.spaces.words import plain

_OBS = "(?:observations?|obs|states?)"
_MASK = "(?:action_)?masks?"
_NUMBERED = r"((?:_?\d+)*)"
_NAMED = r"(_.+|\d.*|)"
# For each role, the plain names that have it. A group captures what tells several columns apart.
# The first pattern that any column matches is the one that counts.
_ROLES = {
    "episode": ["episodes?(?:_?(?:id|index|idx|number))?", "eps_id", "mdp_id"],
    "step": ["(?:time_?)?step", "sequence_number"],
    "next_obs": [f"(?:next_?|new_){_OBS}{_NAMED}", f"{_OBS}_next{_NAMED}", f"{_OBS}{_NAMED}_next"],
    "next_action_mask": [f"next_{_MASK}{_NUMBERED}"],
    "action_mask": [f"(?:obs_|observations_|infos_)?action_masks?{_NUMBERED}", r"mask(_?\d+)"],
    "obs": [f"(?:observations?|obs){_NAMED}", f"states?{_NAMED}"],
    "action": ["actions?", f"actions?{_NUMBERED}", "acts"],
    "reward": ["rewards?", "rews"],
    "terminated": ["terminateds?|terminals?|terminations?"],
    "truncated": ["truncateds?|timeouts?|truncations?|(?:infos_)?time_?limit_truncated"],
    "done": ["dones?"],
    "goes_on": ["not_?(?:terminal|terminated|done)s?|continues?|continuation", "discounts?"],
    "behavior_log_prob": ["(?:behaviou?r_|action_)?log_?prob", "action_logp"],
    "behavior_prob": ["(?:behaviou?r|action)_prob(?:ability)?|propensity(?:_score)?"],
}
_LIKE_AN_END = re.compile(
    r"(^|_)(dones?|termin.*|trunc.*|time_?(out|limit).*|last|end|ended|final)(_|$)"
)
_NO_END = (
    " If each row is a decision of its own, give dataset_format.episodes=single. If only an episode"
    " column marks the ends, give dataset_format.episodes=terminated or truncated."
)
_SEVERAL = "obs", "next_obs", "action", "action_mask", "next_action_mask"

# For each role, its columns in order, each with the rest of its name: {"obs": {"Obs_X": "x"}}.
Roles = dict[str, dict[str, str]]


def looks_like_an_end(name: str) -> bool:
    return bool(_LIKE_AN_END.search(plain(name)))


def role_of(name: str) -> str | None:
    roles = (role for role, own in _ROLES.items() if re.fullmatch("|".join(own), plain(name)))
    return next(roles, None)


def count_known(names: Sequence[str], given: Mapping[str, str | list[str]]) -> int:
    """Return how many of the names have a role, which tells a header from a title."""
    patterns = [pattern for options in _ROLES.values() for pattern in options]
    patterns += [_pattern(name) for wanted in given.values() for name in _listed(wanted)]
    known = re.compile("|".join(patterns))
    return sum(bool(known.fullmatch(plain(name))) for name in names)


def find_roles(source: str, names: Sequence[str], log_format: LogFormat) -> Roles:
    """``dataset_format.columns`` overrules the usual names."""
    given = log_format.columns
    roles = {role: _given(source, names, role, wanted) for role, wanted in given.items()}
    for role, patterns in _ROLES.items():
        if role not in roles:
            free = [name for name in names if not any(name in taken for taken in roles.values())]
            roles[role] = next(filter(None, (_matching(p, free) for p in patterns)), {})
    roles = {role: found for role, found in roles.items() if found}
    # A shop's log may well have a discount, so that is a last resort.
    is_told = log_format.episodes != "auto"
    if "goes_on" not in given and (is_told or roles.keys() & {"done", "terminated"}):
        roles.pop("goes_on", None)
    spellings = Counter(map(plain, names))
    for role, found in roles.items():
        twice = [name for name in found if spellings[plain(name)] > 1]
        if twice:
            raise bad_data(source, f"two columns are called '{twice[0]}'. Rename or remove one.")
        if len(found) > 1 and role not in _SEVERAL:
            raise bad_data(
                source,
                f"the {role} could be any of {list(found)}. "
                f"Choose one with dataset_format.columns.{role}=NAME.",
            )
    needed = [
        ["obs"],
        ["action"],
        ["reward"],
        *[["done", "terminated", "truncated", "goes_on"]] * (not is_told),
    ]
    if missing := [options[0] for options in needed if not roles.keys() & options]:
        raise bad_data(
            source,
            f"there is no {' and no '.join(map(repr, missing))} among {_some(names)}. Name the "
            f"column with {' '.join(f'dataset_format.columns.{role}=NAME' for role in missing)}, "
            "or add it: see docs/offline.md." + _NO_END * ("done" in missing),
        )
    costs = [[*_matching(f"(?:infos?_)?{_pattern(own)}", names)] for own in log_format.costs]
    return roles | ({"costs": {own[0]: "" for own in costs}} if costs and all(costs) else {})


def _given(source: str, names: Sequence[str], role: str, wanted: str | list[str]) -> dict[str, str]:
    if role not in _ROLES:
        raise UserError(f"dataset_format.columns.{role} is none of: {', '.join(_ROLES)}.")
    found: dict[str, str] = {}
    for name in _listed(wanted):
        if not (matches := _matching(_pattern(name), names)):
            raise bad_data(
                source,
                f"dataset_format.columns.{role} names '{name}', which is not among {_some(names)}. "
                "Check its spelling and, if letters look wrong, dataset_format.encoding.",
            )
        found |= {match: plain(match) for match in matches}
    return found


def _listed(wanted: str | list[str]) -> list[str]:
    return [wanted] if isinstance(wanted, str) else wanted


def _pattern(name: str) -> str:
    """A final ``*`` stands for any ending."""
    if not name.endswith("*"):
        return re.escape(plain(name))
    return re.escape(plain(name[:-1] + "x")[:-1]) + "(.*)"


def _matching(pattern: str, names: Sequence[str]) -> dict[str, str]:
    """Keep the file's order, except that numbered columns follow their numbers."""
    matches = ((name, re.fullmatch(pattern, plain(name))) for name in names)
    found = {name: "".join(match.groups()).strip("_") for name, match in matches if match}
    stems: dict[str, int] = {}

    def position(name: str) -> tuple[int, list[int]]:
        stem = stems.setdefault(re.sub(r"\d+", "", found[name]), len(stems))
        return stem, [int(digits) for digits in re.findall(r"\d+", found[name])]

    return {name: found[name] for name in sorted(found, key=position)}


def _some(names: Sequence[str]) -> str:
    return str(list(names[:30])) + (f" and {len(names) - 30} more" if len(names) > 30 else "")
