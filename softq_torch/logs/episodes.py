"""From a table with a row for each step to whole episodes."""

import logging
from collections.abc import Sequence

import numpy as np

from softq_torch.logs.columns import find_roles, looks_like_an_end
from softq_torch.logs.fields import NEXT, plan_fields
from softq_torch.logs.rows import read_rows
from softq_torch.logs.table import LogFormat, Table
from softq_torch.replay.blocks import blocks_of, insert, reorder, select
from softq_torch.replay.dataset import Episodes, bad_data
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import MASK, ObservationSpec

log = logging.getLogger(__name__)

Arrays = dict[str, np.ndarray]

# With no env, whole numbers in a lone obs column are states up to here, and amounts beyond.
_MOST_STATES = 1024


def read_log(
    table: Table, log_format: LogFormat, specs: tuple[ObservationSpec, ActionSpec] | None
) -> Episodes:
    source, names = table.source, [column.name for column in table.columns]
    roles = find_roles(source, names, log_format.columns)
    fields = plan_fields(table, roles, specs[0] if specs else None)
    known = _words_of(*specs) if specs else {}
    numbers = {name: {word: n for n, word in enumerate(own)} for name, own in known.items()}
    arrays = read_rows(table, fields, specs[1] if specs else None, numbers)
    words = {name: list(map(str, own)) for name, own in numbers.items() if name != "episode"}
    for name, own in words.items():
        _require_usable(
            source, fields[name].columns[0].name, own, known.get(name, ()) if specs else None
        )
    ignored = [name for name in names if not any(name in found for found in roles.values())]
    log.info(
        f"dataset={source}: {len(arrays['reward']):,} rows. The observation is "
        f"{_brief(list(roles['obs']))}." + (f" Ignored: {_brief(ignored)}." if ignored else "")
    )
    if flags := [name for name in ignored if looks_like_an_end(name)]:
        log.warning(
            f"dataset={source}: '{flags[0]}' looks like the end of an episode, and is not used. If "
            "it is one, name it with dataset_format.columns.terminated, or .truncated for a time "
            "limit."
        )
    _settle_flags(arrays)
    ended = _order_rows(source, arrays)
    seen = [name for name in arrays if name.startswith("obs") or name == MASK]
    ends = _add_final_observations(source, arrays, seen, ended)
    if specs is None and "obs" in arrays and arrays["obs"].ndim == 1 and "obs" not in words:
        arrays["obs"] = _states_or_amounts(arrays["obs"])
    if "behavior_prob" in arrays:
        arrays.setdefault("behavior_log_prob", np.log(arrays.pop("behavior_prob")))
    steps = {"actions": arrays["action"], "rewards": arrays["reward"]}
    steps |= {k: arrays[k] for k in ("terminated", "truncated", "behavior_log_prob") if k in arrays}
    return Episodes(
        source, np.diff(ends, prepend=0), {k: arrays[k] for k in seen}, steps, None, words
    )


def _words_of(observations: ObservationSpec, actions: ActionSpec) -> dict[str, Sequence[str]]:
    words: dict[str, Sequence[str]] = {x.name: x.words for x in observations.leaves if x.words}
    return words | ({"action": actions.table.tolist()} if actions.table.dtype.kind == "U" else {})


def _require_usable(
    source: str, column: str, words: Sequence[str], known: Sequence[str] | None
) -> None:
    """``known`` are the words of the env or the policy, if there is one."""
    if known is not None and len(words) > len(known):
        raise bad_data(
            source,
            f"column '{column}' has the word '{words[len(known)]:.60}', where there must be "
            + (f"one of: {', '.join(known):.200}." if known else "a number, as the env has it."),
        )
    if len(words) > _MOST_STATES:
        raise bad_data(
            source,
            f"column '{column}' has {len(words):,} different words, and a category may have "
            f"{_MOST_STATES:,}. Group them, or leave it out with dataset_format.columns.",
        )


def _settle_flags(arrays: Arrays) -> None:
    """``done`` is either kind of end, and a termination unless another column says otherwise."""
    never = np.zeros(len(arrays["reward"]), bool)
    done, truncated = arrays.pop("done", never), arrays.get("truncated", never)
    terminated = arrays.setdefault("terminated", done & ~truncated)
    arrays["truncated"] = truncated | (done & ~terminated)


def _order_rows(source: str, arrays: Arrays) -> np.ndarray:
    """Bring each episode's rows together and in order, and return which rows end one."""
    if "episode" in arrays and (order := _order(source, arrays)) is not None:
        for array in arrays.values():
            reorder(array, order)
    ended = arrays["terminated"] | arrays["truncated"]
    ended[-1] = True
    if "episode" in arrays:
        changes = np.diff(arrays.pop("episode")) != 0
        if early := np.count_nonzero(ended[:-1] & ~changes):
            log.warning(
                f"dataset={source}: {early:,} rows end an episode whose id then goes on. "
                "What follows each is taken as a new episode."
            )
        ended[:-1] |= changes
    if "step" in arrays:
        strides = np.diff(arrays.pop("step"))
        # A step that goes back starts an episode. Where steps count by 1, a gap is a lost row.
        counts_by_one = np.count_nonzero(strides == 1) > 0.9 * np.count_nonzero(~ended)
        if np.count_nonzero((strides <= 0) & ~ended[:-1]) > len(ended) / 3:
            raise bad_data(
                source,
                "its steps are out of order, and only an episode column could sort them. Name one "
                "with dataset_format.columns.episode, or give dataset_format.columns.step=[].",
            )
        ended[:-1] |= strides != 1 if counts_by_one else strides <= 0
    return ended


def _order(source: str, arrays: Arrays) -> np.ndarray | None:
    episode, step = arrays["episode"], arrays.get("step")
    order = None
    if (episode[1:] < episode[:-1]).any():
        order = np.argsort(episode, kind="stable").astype(np.min_scalar_type(len(episode)))
    if step is None:
        return order
    rows = slice(None) if order is None else order
    same = np.diff(episode[rows]) == 0
    back = same & (np.diff(step[rows]) <= 0)
    if not back.any():
        return order
    by_step = np.lexsort((step, episode))
    twice = same & (np.diff(step[by_step]) == 0)
    if not twice.any():
        return by_step
    if (back & ~(arrays["terminated"] | arrays["truncated"])[rows][:-1]).any():
        row = by_step[twice.argmax() + 1]
        raise bad_data(
            source,
            f"an episode has step {step[row]} twice, the second time in row {row + 1:,} of the "
            "data. Remove repeated rows, or give each episode an id of its own.",
        )
    return order  # ids that are used again, each time after an end


def _add_final_observations(
    source: str, arrays: Arrays, seen: list[str], ended: np.ndarray
) -> np.ndarray:
    """Give each episode one more observation than steps, and return where the steps end."""
    twinned = [name for name in seen if NEXT + name in arrays]
    joined = np.ones(len(ended) - 1, bool)
    for name in set(twinned) - {MASK}:
        for block in blocks_of(arrays[name][1:]):
            same = arrays[NEXT + name][block] == arrays[name][1:][block]
            joined[block] &= same.reshape(len(same), -1).all(1)
    flagged = ended[:-1] & ~arrays["terminated"][:-1]
    # Shifting a column by a row, or an env that resets itself, puts the next episode's start there.
    shifted = flagged.any() and joined[flagged].all() and not ended.all()
    ended[:-1] |= ~joined
    last = np.flatnonzero(ended)
    finals = {k: arrays.pop(NEXT + k)[last] for k in twinned}
    if twinned == seen and not shifted:
        for name in seen:
            insert(arrays, name, last + 1, finals.pop(name))
        return last + 1

    # Nothing follows a termination, so any observation will do after it. Any other last step has
    # no value to bootstrap from: it is left out, and its observation becomes the final one.
    cut = ~arrays["terminated"][last]
    lengths = np.diff(last, prepend=-1) - cut
    if not lengths.any():
        raise bad_data(
            source,
            "no step is followed by another of its episode. Check the episode column, or add "
            "next_obs columns, and next_action_mask if there are masks.",
        )
    if cut.any():
        log.log(
            logging.WARNING if cut.sum() > len(ended) / 5 else logging.INFO,
            f"dataset={source}: {cut.sum():,} of {len(ended):,} steps are left out, since they end "
            "an episode that did not terminate and the observation after them is not in the log.",
        )
    kept = np.ones(len(ended), bool)
    kept[last[lengths == 0]] = False
    after = (lengths + cut * (lengths > 0)).cumsum()[~cut]
    for name in seen:
        select(arrays, name, kept)
        insert(arrays, name, after, arrays[name][after - 1])
    kept[last[cut]] = False
    for name in arrays.keys() - seen:
        select(arrays, name, kept)
    return lengths[lengths > 0].cumsum()


def _states_or_amounts(values: np.ndarray) -> np.ndarray:
    states = values.min() >= 0 and values.max() < _MOST_STATES and not (values % 1).any()
    return values.astype(np.int64) if states else values[:, None]


def _brief(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 12 else [*names[:10], "...", names[-1]])
