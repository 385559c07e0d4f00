"""Naming groups by what their user chose."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

Settings = Mapping[str, str]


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
