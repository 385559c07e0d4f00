"""Opening what ``dataset=`` names: a ``.npz`` file or a local Minari data set."""

from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from softq_torch.envs.actions import ActionSpec
from softq_torch.envs.observations import MASK, ObservationSpec
from softq_torch.errors import UserError, import_extra
from softq_torch.replay.dataset import Episodes, bad_data
from softq_torch.replay.npz import checked_steps, read_npz
from softq_torch.support.files import expand_home


def read_episodes(source: str, action_bins: int | None) -> Episodes:
    path = expand_home(source)
    if path.suffix == ".npz" and not path.exists():
        raise bad_data(source, "there is no such file.")
    episodes = read_npz(path) if path.is_file() else _read_minari(source, path, action_bins)
    for name, values in (*episodes.observations.items(), *episodes.steps.items()):
        if values.dtype.kind not in "biuf":
            raise bad_data(source, f"'{name}' must hold numbers, not {values.dtype}.")
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise bad_data(source, f"'{name}' has a NaN or an infinity in row {row}.")
    return episodes


def specs_of(episodes: Episodes) -> tuple[ObservationSpec, ActionSpec]:
    """Return the spaces that the file states, or else the plainest ones that hold its values."""
    if episodes.specs:
        return episodes.specs
    actions = episodes.steps["actions"]
    if actions.size != len(actions) or (actions % 1).any():
        raise bad_data(episodes.source, "its actions are not single whole numbers. Give env.id.")
    mask = episodes.observations.get(MASK)
    action_space = _discrete(actions) if mask is None else spaces.Discrete(mask.shape[-1])
    parts: dict[str, Any] = {
        name.removeprefix("obs."): _space_of(values)
        for name, values in episodes.observations.items()
        if name != MASK
    }
    space = parts["obs"] if "obs" in episodes.observations else spaces.Dict(parts)
    return (
        ObservationSpec.from_space(space, mask is not None),
        ActionSpec.from_space(action_space, None, episodes.source),
    )


def _space_of(values: np.ndarray) -> spaces.Space:
    if values.ndim == 1 and values.dtype.kind in "iu":
        return _discrete(values)
    if values.dtype in (np.uint8, np.bool_):
        return spaces.Box(
            0, 255 if values.dtype == np.uint8 else 1, values.shape[1:], values.dtype.type
        )
    return spaces.Box(-np.inf, np.inf, values.shape[1:])


def _discrete(values: np.ndarray) -> spaces.Discrete:
    start = min(int(values.min()), 0)
    return spaces.Discrete(int(values.max()) + 1 - start, start=start)


def _read_minari(source: str, path: Path, action_bins: int | None) -> Episodes:
    minari = import_extra("minari", "minari", f"dataset={source}, which is not a .npz file,")
    try:
        if path.is_dir():
            stored = minari.MinariDataset(path / "data" if (path / "data").is_dir() else path)
        else:
            stored = minari.load_dataset(source, download=False)
        episodes = [episode for episode in stored.iterate_episodes() if len(episode)]
    except Exception as error:  # Minari has no error type of its own
        raise bad_data(
            source,
            "this is neither a .npz file nor a whole Minari data set on this machine "
            f"({str(error).split('. Use download')[0]}). Give its folder, or an id that "
            "'minari list local' shows.",
        ) from None
    if not episodes:
        raise UserError(f"dataset={source} holds no steps.")
    masked = all(MASK in (episode.infos or {}) for episode in episodes)
    spec = ObservationSpec.from_space(stored.observation_space, masked)
    encoded = [spec.encode(episode.observations, episode.infos or {}) for episode in episodes]
    names = {"actions": "actions", "rewards": "rewards"}
    names |= {"terminated": "terminations", "truncated": "truncations"}
    steps = {
        k: np.concatenate([getattr(e, theirs) for e in episodes]) for k, theirs in names.items()
    }
    return Episodes(
        source,
        lengths=np.array([len(episode) for episode in episodes]),
        observations={name: np.concatenate([e[name] for e in encoded]) for name in encoded[0]},
        steps=checked_steps(source, steps),
        specs=(spec, ActionSpec.from_space(stored.action_space, action_bins, source)),
    )
