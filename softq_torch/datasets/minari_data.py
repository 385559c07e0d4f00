"""Local Minari data sets."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from softq_torch.datasets.npz import checked_steps
from softq_torch.errors import UserError, import_extra, require_extra
from softq_torch.replay.dataset import Episodes, bad_data, require_room
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.observations import MASK, Observations, ObservationSpec

log = logging.getLogger(__name__)

_NAMES = {
    "actions": "actions",
    "rewards": "rewards",
    "terminated": "terminations",
    "truncated": "truncations",
}


def read_minari(source: str, path: Path, action_bins: int | None) -> Episodes:
    minari = import_extra("minari", "minari", f"dataset={source}, which is not a file,")
    with _explaining(source):
        if path.is_dir():
            stored = minari.MinariDataset(path / "data" if (path / "data").is_dir() else path)
        else:
            stored = minari.load_dataset(source, download=False)
        # Minari encodes images unless its metadata says that it did not.
        lossy = stored.storage.metadata.get("jpeg_encoding", True)
        count = int(stored.total_steps + stored.total_episodes)
    if lossy and _has_picture(stored.observation_space):
        log.warning(
            f"dataset={source}: Minari stored its images as JPEG, which is lossy, so they differ "
            "from what the env shows. Record with jpeg_encoding=False to keep them exact."
        )
    spec = ObservationSpec.from_space(stored.observation_space, False)
    forms = spec.layout(1).values()
    require_room(source, count, sum(math.prod(s) * np.dtype(d).itemsize for s, d in forms))
    with_masks = ObservationSpec.from_space(stored.observation_space, True)
    observations: Observations = {}
    steps: dict[str, list[np.ndarray]] = {name: [] for name in _NAMES}
    masked, row = True, 0
    for episode in _episodes(source, stored):
        masked &= MASK in (episode.infos or {})
        encoded = (with_masks if masked else spec).encode(episode.observations, episode.infos or {})
        for name, values in encoded.items():
            if len(values) != len(episode) + 1 or row + len(values) > count:
                raise bad_data(
                    source,
                    f"episode {episode.id} has {len(values)} of '{name}' for {len(episode)} steps. "
                    "It needs one more than steps, and totals to match in the metadata.",
                )
            if name not in observations:
                observations[name] = np.empty((count, *values.shape[1:]), values.dtype)
            observations[name][row : row + len(values)] = values
        row += len(episode) + 1
        for name, theirs in _NAMES.items():
            steps[name].append(getattr(episode, theirs))
    if not row:
        raise UserError(f"dataset={source} holds no steps.")
    spec = with_masks if masked else spec
    return Episodes(
        source,
        lengths=np.array([len(rewards) for rewards in steps["rewards"]]),
        observations={
            k: observations[k][:row] if row < count else observations[k] for k in spec.layout(1)
        },
        steps=checked_steps(source, {name: np.concatenate(steps[name]) for name in _NAMES}),
        specs=(spec, actions_of(stored.action_space, action_bins, source)),
    )


def _episodes(source: str, stored: Any) -> Iterator[Any]:
    with _explaining(source):
        yield from filter(len, stored.iterate_episodes())


def _has_picture(space: spaces.Space) -> bool:
    """Whether Minari takes any part of the space for an image."""
    match space:
        case spaces.Dict():
            return any(map(_has_picture, space.spaces.values()))
        case spaces.Tuple():
            return any(map(_has_picture, space.spaces))
        case spaces.Box() if space.dtype == np.uint8 and len(space.shape) in (2, 3):
            whole_range = (space.low == 0).all() and (space.high == 255).all()
            return bool(whole_range) and min(space.shape[:2]) >= 32
    return False


@contextmanager
def _explaining(source: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Minari has no error type of its own
        if isinstance(error, ImportError) and "pyarrow" in str(error):
            require_extra("pyarrow", "parquet", f"dataset={source}, in Minari's arrow format,")
        raise bad_data(
            source,
            "this is neither a file nor a whole Minari data set on this machine "
            f"({str(error).split('. Use download')[0]}). Give its folder, or an id that "
            "'minari list local' shows.",
        ) from None
