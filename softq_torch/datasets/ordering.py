"""Putting a log's rows into episodes, and giving each episode its final observation."""

import logging

import numpy as np

from softq_torch.datasets.fields import NEXT
from softq_torch.datasets.rows import IDLE
from softq_torch.datasets.table import MISSING, Table
from softq_torch.replay.blocks import blocks_of, insert, reorder, select
from softq_torch.replay.dataset import bad_data
from softq_torch.spaces.observations import MASK

log = logging.getLogger(__name__)

Arrays = dict[str, np.ndarray]

_HAS_FINAL, _FINAL = "has a final observation", "final "
_FEWEST_LIMITS = 5


def order_rows(
    table: Table, arrays: Arrays, seen: list[str], faults: list[tuple[int, str]]
) -> np.ndarray:
    """Bring each episode's rows together and in order, and return which rows end one."""
    source = table.source
    if "episode" in arrays and (order := _order(source, arrays)) is not None:
        for array in arrays.values():
            reorder(array, order)
    if IDLE in arrays:
        _take_out_idle_rows(table, arrays, seen, faults)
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


def _take_out_idle_rows(
    table: Table, arrays: Arrays, seen: list[str], faults: list[tuple[int, str]]
) -> None:
    """A row with no action or no reward is the final observation of the step before it."""
    marks, flagged = arrays.pop(IDLE), arrays["terminated"] | arrays["truncated"]
    rows, starts = np.flatnonzero(marks), np.zeros(len(marks) + 1, bool)
    starts[[0, -1]] = True
    if "episode" in arrays:
        starts[1:-1] = np.diff(arrays["episode"]) != 0
    is_last = starts[rows + 1] | flagged[rows] | flagged[rows - 1]
    is_sound = is_last & ~starts[rows] & (marks[rows - 1] == 0) & (arrays["reward"][rows] == 0)
    if not is_sound.all():
        row, column = faults[marks[rows[~is_sound]].min() - 1]
        raise table.fault(row, column, MISSING)
    arrays["terminated"][rows - 1] |= arrays["terminated"][rows]
    arrays["truncated"][rows - 1] |= arrays["truncated"][rows] | ~arrays["terminated"][rows - 1]
    finals = {_FINAL + name: arrays[name][rows] for name in seen}
    arrays[_HAS_FINAL] = np.roll(marks > 0, -1)
    for name in list(arrays):
        select(arrays, name, marks == 0)
    arrays |= finals


def add_final_observations(
    source: str, arrays: Arrays, seen: list[str], ended: np.ndarray
) -> np.ndarray:
    """Give each episode one more observation than steps, and return where the steps end."""
    twinned = [name for name in seen if NEXT + name in arrays]
    joined = np.ones(len(ended) - 1, bool)
    for name in set(twinned) - {MASK}:
        for block in blocks_of(arrays[name][1:]):
            one, other = arrays[NEXT + name][block], arrays[name][1:][block]
            same = (one == other) | ((one != one) & (other != other))
            joined[block] &= same.reshape(len(same), -1).all(1)
    flagged = ended[:-1] & ~arrays["terminated"][:-1]
    # Shifting a column by a row, or an env that resets itself, puts the next episode's start there.
    shifted = flagged.any() and joined[flagged].all() and not ended.all()
    ended[:-1] |= ~joined
    last = np.flatnonzero(ended)
    # Nothing follows a termination, so any observation will do after it.
    finals = {name: arrays[name][last] for name in seen}
    following = {name: arrays.pop(NEXT + name)[last] for name in twinned}
    is_known = arrays["terminated"][last]
    if twinned == seen and not shifted:
        finals, is_known = following, np.ones_like(is_known)
    if _HAS_FINAL in arrays:
        has_final = arrays.pop(_HAS_FINAL)[last]
        for name in seen:
            finals[name][has_final] = arrays.pop(_FINAL + name)
        is_known = is_known | has_final
    if not is_known.all():
        _settle_open_ends(source, arrays, seen, ended, last[~is_known])
    for name in seen:
        insert(arrays, name, last + 1, finals.pop(name))
    return last + 1


def _settle_open_ends(
    source: str, arrays: Arrays, seen: list[str], ended: np.ndarray, cut: np.ndarray
) -> None:
    """These steps did not terminate, and the log lacks what followed. Their rewards count."""
    if len(cut) == len(ended):
        raise bad_data(
            source,
            "no step is followed by another of its episode. Check the episode column, or add "
            "next_obs columns, and next_action_mask if there are masks. If each row is a decision "
            "of its own, give dataset_format.episodes=single.",
        )
    at_limit = np.zeros(len(cut), bool)
    for values in (arrays[name] for name in seen if arrays[name].ndim <= 2 and name != MASK):
        for column in values.reshape(len(values), -1).T:
            for end in np.fmin.reduce(column), np.fmax.reduce(column):
                # A clock: many episodes are cut at its extreme, and none goes on from there.
                is_there = column[cut] == end
                if (
                    is_there.sum() >= max(_FEWEST_LIMITS, len(cut) / 2)
                    and ended[column == end].all()
                ):
                    at_limit |= is_there
    arrays["terminated"][cut[at_limit]], arrays["truncated"][cut[at_limit]] = True, False
    if count := np.count_nonzero(~at_limit):
        log.log(
            logging.WARNING if count > len(ended) / 5 else logging.INFO,
            f"dataset={source}: {count:,} of {len(ended):,} steps end an episode that did not "
            "terminate, and the observation after them is not in the log. Each is taken to lead "
            "to its own observation again. Add next_obs columns to be exact.",
        )
