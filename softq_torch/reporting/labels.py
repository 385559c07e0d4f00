"""Naming groups by what their user chose, in text that is safe to show."""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

Settings = Mapping[str, str]
_BARE = re.compile(r"(?!(?:true|false|null)\Z)[^\W\d][\w./:-]*")


def chosen(settings: Settings, typed: Collection[str]) -> dict[str, str]:
    """Return the settings that were typed. A mapping that was typed whole brings its entries."""
    whole = tuple(f"{key}." for key in typed if key not in settings)
    return {key: value for key, value in settings.items() if key in typed or key.startswith(whole)}


def label_groups(
    groups: Sequence[Settings], typed: Sequence[Collection[str]], names: Sequence[str | None]
) -> list[str]:
    """Return a different label for each group: its name, or else what was typed and differs.

    A lone group is named by all that was typed. Where that leaves two labels the same, as when the
    groups came from two config files, they get as few further keys as tell them apart.
    """
    shown: list[dict[str, str]] = []
    for group, own_keys, name in zip(groups, typed, names, strict=True):
        choices = {} if name else chosen(group, own_keys)
        shown.append(
            {k: v for k, v in choices.items() if len(groups) == 1 or _kinds(k, groups) > 1}
        )
    while True:
        labels = [label(words, name) for words, name in zip(shown, names, strict=True)]
        namesakes = defaultdict(list)
        for index, text in enumerate(labels):
            namesakes[text].append(index)
        clashes = [indices for indices in namesakes.values() if len(indices) > 1]
        if not sum(_tell_apart([groups[i] for i in c], [shown[i] for i in c]) for c in clashes):
            return labels


def label(words: Settings, name: str | None = None) -> str:
    parts = [name, *(f"{key}={value}" for key, value in words.items())]
    return " ".join(filter(None, parts)) or "(defaults)"


def _tell_apart(groups: Sequence[Settings], shown: Sequence[dict[str, str]]) -> bool:
    """Show one more key. Of equally telling ones the first wins, which is a choice if any is."""
    keys = [
        key for group, words in zip(groups, shown, strict=True) for key in group if key not in words
    ]
    key = max(dict.fromkeys(keys), key=lambda key: _kinds(key, groups), default=None)
    if key is None or _kinds(key, groups) == 1:
        return False
    for group, words in zip(groups, shown, strict=True):
        if key in group:
            words[key] = group[key]
    return True


def _kinds(key: str, groups: Sequence[Settings]) -> int:
    return len({group.get(key) for group in groups})


def printable(text: str) -> str:
    """Spell out line breaks, terminal escapes and the bytes of a file name that is not UTF-8."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def value_text(value: Any) -> str:
    """Return a value much as it is typed, quoted where it could be taken for another."""
    if isinstance(value, str) and _BARE.fullmatch(value):
        return value
    return printable(json.dumps(value, separators=(",", ":"), ensure_ascii=False, default=str))
