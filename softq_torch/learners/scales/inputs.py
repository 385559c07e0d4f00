"""The scales of one part of the observation."""

from typing import Any

import numpy as np
import torch

from softq_torch.agent.agent import Agent
from softq_torch.learners.scales.moments import Moments
from softq_torch.networks.inputs import ImageInput, VectorInput
from softq_torch.spaces.observations import MEMORY, Leaf

_SAMPLES_FOR_A_VERDICT = 512
_DRIFTED_DEVIATIONS = 5.0
_PIXELS_AT_ONCE = 4096
_IMAGES_AT_ONCE = 16
_FAINTEST_DEVIATION = 16.0


class VectorScales:
    """A mean and a deviation for each entry."""

    def __init__(self, part: VectorInput, robust: bool) -> None:
        self._part, self._size = part, len(part.gain)
        self._all, self._recent = Moments(self._size, robust), Moments(self._size)

    def fit(self, values: np.ndarray) -> None:
        self._all.add(values.reshape(len(values), -1)[:, : self._size])
        self._part.calibrate(*map(torch.from_numpy, self._all.mean_and_deviation()))

    def follow(self, values: np.ndarray) -> None:
        """Leave the scales as they are, but for entries that have left their range for good."""
        self._recent.add(values.reshape(len(values), -1)[:, : self._size])
        if self._recent.count < _SAMPLES_FOR_A_VERDICT:
            return
        mean, deviation = map(torch.from_numpy, self._recent.mean_and_deviation())
        self._recent = Moments(self._size)
        old_deviation = 1 / self._part.gain.cpu().double()
        old_mean = -self._part.shift.cpu() * old_deviation
        drifted = (mean - old_mean).hypot(deviation) > _DRIFTED_DEVIATIONS * old_deviation
        if drifted.any():
            # An even mixture of then and now: the replay and a fresh env still show the old range.
            mixed = ((deviation**2 + old_deviation**2) / 2 + (mean - old_mean) ** 2 / 4).sqrt()
            self._part.calibrate(
                torch.where(drifted, (mean + old_mean) / 2, old_mean),
                torch.where(drifted, mixed, old_deviation),
            )

    def state_dict(self) -> dict[str, Any]:
        return {"all": self._all.state_dict(), "recent": self._recent.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._all.load_state_dict(state["all"])
        self._recent.load_state_dict(state["recent"])

    def load_format_1(self, sums: np.ndarray, count: int) -> None:
        stacked = np.concatenate([np.full((1, self._size), float(count)), sums])[..., None]
        self._all.load_state_dict({"centre": np.zeros(self._size), "sums": stacked})


class ImageScales:
    """A peak for each channel."""

    def __init__(self, leaf: Leaf, part: ImageInput) -> None:
        self._part, self._axes = part, leaf.spatial_axes
        self._peaks = np.zeros(len(part.gain))
        self._pixels = Moments(len(part.gain))

    def fit(self, values: np.ndarray) -> None:
        self._peaks = peaks = np.maximum(self._peaks, np.abs(values).max(0).max(self._axes).ravel())
        if self._part.tails:
            pixels = np.moveaxis(values, [axis + 1 for axis in self._axes], [1, 2])
            pixels = pixels.reshape(-1, len(peaks))
            # At random, since an even stride could stay in one column of the image.
            rng = np.random.default_rng(int(self._pixels.count))
            self._pixels.add(pixels[rng.integers(len(pixels), size=_PIXELS_AT_ONCE)])
            reach = self._pixels.reach()
            peaks = np.where((reach > 0) & (peaks > 16 * reach), reach, peaks)
        self._part.calibrate(torch.from_numpy(peaks))

    def follow(self, values: np.ndarray) -> None:
        """A brighter pixel is left to the input's tails."""

    def state_dict(self) -> dict[str, Any]:
        return {"peaks": self._peaks, "pixels": self._pixels.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._peaks = np.asarray(state["peaks"])
        self._pixels.load_state_dict(state["pixels"])

    def load_format_1(self, sums: np.ndarray, count: int) -> None:
        self._peaks = sums


class BackgroundScales:
    """The mean image, and one scale for what differs from it: a ball is a few pixels."""

    def __init__(self, part: ImageInput) -> None:
        assert part.background is not None
        self._part, self._background = part, part.background
        self._count, self._sums = 0, np.zeros((2, *part.background.shape))

    def fit(self, values: np.ndarray) -> None:
        some = values[:: max(len(values) // _IMAGES_AT_ONCE, 1)].astype(np.float32)
        self._count += len(some)
        self._sums += some.sum(0), np.square(some).sum(0)
        mean, mean_square = self._sums / self._count
        deviation = np.sqrt((mean_square - mean**2).clip(0).mean())
        self._background.copy_(torch.from_numpy(mean))
        self._part.gain.fill_(1 / max(deviation, _FAINTEST_DEVIATION))

    def follow(self, values: np.ndarray) -> None:
        """Bytes cannot drift far."""

    def state_dict(self) -> dict[str, Any]:
        return {"count": self._count, "sums": self._sums}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._count, self._sums = state["count"], np.asarray(state["sums"]).copy()


def input_scales(agent: Agent) -> dict[str, Any]:
    scales: dict[str, Any] = {}
    for leaf, part in zip(agent.observations.leaves, agent.inputs.parts, strict=True):
        if isinstance(part, VectorInput):
            scales[leaf.name] = VectorScales(part, agent.robust)
        elif isinstance(part, ImageInput) and leaf.has_background:
            scales[leaf.name] = BackgroundScales(part)
        elif isinstance(part, ImageInput) and leaf.dtype != "bool":
            scales[leaf.name] = ImageScales(leaf, part)
    if agent.memory:
        scales[MEMORY] = VectorScales(agent.memory.readout, agent.robust)
    return scales if agent.settings.normalize_observations else {}
