"""From a table with a row for each step to whole episodes."""

import logging
from collections.abc import Sequence

import numpy as np

from softq_torch.datasets.columns import Roles, find_roles, looks_like_an_end
from softq_torch.datasets.fields import NEXT, plan_fields
from softq_torch.datasets.ordering import add_final_observations, order_rows
from softq_torch.datasets.rows import read_rows
from softq_torch.datasets.table import LogFormat, Table
from softq_torch.replay.dataset import Episodes, bad_data
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import MASK, ObservationSpec, Specs
from softq_torch.spaces.words import OTHER_WORDS

log = logging.getLogger(__name__)

Arrays = dict[str, np.ndarray]

# With no env, whole numbers in a lone obs column are states up to here, and amounts beyond.
_MOST_STATES = 1024
_FEWEST_OF_A_WORD = 5  # among that many words, a rarer one would only be learned by heart


def read_log(table: Table, log_format: LogFormat, specs: Specs | None) -> Episodes:
    source, names = table.source, [column.name for column in table.columns]
    if table.is_empty:
        raise bad_data(source, "it holds no steps.")
    roles = find_roles(source, names, log_format)
    fields = plan_fields(table, roles, specs[0] if specs else None)
    known = _words_of(*specs) if specs else {}
    numbers = {name: {word: n for n, word in enumerate(own)} for name, own in known.items()}
    faults: list[tuple[int, str]] = []
    arrays = read_rows(table, fields, specs[1] if specs else None, numbers, faults)
    words = {
        name: list(map(str, own))
        for name, own in numbers.items()
        if name in fields and name != "episode"
    }
    for name, own in words.items():
        column, allowed = fields[name].columns[0].name, known.get(name, ()) if specs else None
        words[name] = _settled_words(source, column, name, own, allowed, arrays)
    unused = [name for name in names if not any(name in found for found in roles.values())]
    _say_what_is_read(source, unused, roles, len(arrays["reward"]))
    _settle_flags(source, arrays, roles, log_format.episodes)
    seen = [name for name in arrays if name.startswith("obs") or name == MASK]
    ended = order_rows(table, arrays, seen, faults)
    if log_format.episodes == "terminated":
        arrays["terminated"] |= ended & ~arrays["truncated"]
    ends = add_final_observations(source, arrays, seen, ended)
    if specs is None and "obs" in arrays and arrays["obs"].ndim == 1 and "obs" not in words:
        arrays["obs"] = _states_or_amounts(arrays["obs"])
    if "behavior_prob" in arrays:
        arrays.setdefault("behavior_log_prob", np.log(arrays.pop("behavior_prob")))
    steps = {"actions": arrays["action"], "rewards": arrays["reward"]}
    others = "terminated", "truncated", "behavior_log_prob", "costs"
    steps |= {name: arrays[name] for name in others if name in arrays}
    columns = "; ".join(f"{role} is {_brief(list(found))}" for role, found in roles.items())
    observations = {name: arrays[name] for name in seen}
    inputs = [column.name for column in fields["obs"].columns] if "obs" in fields else []
    lengths = np.diff(ends, prepend=0)
    return Episodes(
        source, lengths, observations, steps, None, words, columns, inputs, True, unused
    )


def _say_what_is_read(source: str, ignored: list[str], roles: Roles, count: int) -> None:
    log.info(
        f"dataset={source}: {count:,} rows. The observation is {_brief(list(roles['obs']))}."
        + (f" Ignored: {_brief(ignored)}." if ignored else "")
    )
    if flags := [name for name in ignored if looks_like_an_end(name)]:
        log.warning(
            f"dataset={source}: '{flags[0]}' looks like the end of an episode, and is not used. If "
            "it is one, name it with dataset_format.columns.terminated, or .truncated for a time "
            "limit."
        )


def _words_of(observations: ObservationSpec, actions: ActionSpec) -> dict[str, Sequence[str]]:
    words: dict[str, Sequence[str]] = {x.name: x.words for x in observations.leaves if x.words}
    return words | ({"action": actions.table.tolist()} if actions.table.dtype.kind == "U" else {})


def _settled_words(
    source: str,
    column: str,
    name: str,
    words: list[str],
    known: Sequence[str] | None,
    arrays: Arrays,
) -> list[str]:
    """Return a field's words, with the rarest of many as one. ``known`` are a policy's."""
    if known is not None and len(words) > len(known) and OTHER_WORDS not in known:
        raise bad_data(
            source,
            f"column '{column}' has the word '{words[len(known)]:.60}', where there must be "
            + (f"one of: {', '.join(known):.200}." if known else "a number, as the env has it."),
        )
    if len(words) <= (len(known) if known else _MOST_STATES):
        return words
    if name == "action":
        raise bad_data(
            source,
            f"column '{column}' has {len(words):,} different words, and there may be "
            f"{_MOST_STATES:,} actions. Group them.",
        )
    kept = np.arange(len(known) - 1) if known else _commonest(arrays[name])
    numbers = np.full(len(words), len(kept))
    numbers[kept] = np.arange(len(kept))
    for own in arrays.keys() & {name, NEXT + name}:
        arrays[own] = numbers[arrays[own]]
    log.info(
        f"dataset={source}: {np.mean(arrays[name] == len(kept)):.0%} of the rows have a rare word "
        f"in '{column}'. Those count as one category, as any new word will."
    )
    return [*(words[number] for number in kept), OTHER_WORDS]


def _commonest(numbers: np.ndarray) -> np.ndarray:
    counts = np.bincount(numbers)
    order = np.argsort(-counts, kind="stable")[: _MOST_STATES - 1]
    return np.sort(order[counts[order] >= _FEWEST_OF_A_WORD])


def _settle_flags(source: str, arrays: Arrays, roles: Roles, episodes: str) -> None:
    """``done`` is either kind of end, and a termination unless another column says otherwise."""
    never = np.zeros(len(arrays["reward"]), bool)
    done, truncated = arrays.pop("done", never), arrays.get("truncated", never)
    if (goes_on := arrays.pop("goes_on", None)) is not None:
        [name] = roles["goes_on"]
        if len(np.unique(goes_on[(goes_on != 0) & (goes_on != 1)])) > 1:
            raise bad_data(
                source,
                f"no column marks the ends, and '{name}' is no flag for going on. Name one with "
                "dataset_format.columns.done, or give dataset_format.episodes=single.",
            )
        if "discount" in name.lower():
            log.warning(
                f"dataset={source}: a 0 in '{name}' is read as the end of an episode. If it means "
                "something else, say where they end with dataset_format.episodes."
            )
        done = done | (goes_on == 0)
    terminated = arrays.setdefault("terminated", done & ~truncated)
    arrays["truncated"] = truncated | (done & ~terminated)
    if episodes == "single":
        arrays |= {"terminated": ~never, "truncated": never}
        for name in arrays.keys() & {"episode", "step"}:
            del arrays[name]


def _states_or_amounts(values: np.ndarray) -> np.ndarray:
    states = values.min() >= 0 and values.max() < _MOST_STATES and not (values % 1).any()
    return values.astype(np.int64) if states else values[:, None]


def _brief(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 12 else [*names[:10], "...", names[-1]])
