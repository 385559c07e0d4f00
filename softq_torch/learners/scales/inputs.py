"""Fitting the scale of each input to a sample of the replay, by statistics that fade."""

from typing import Any

import numpy as np
import torch

from softq_torch.agent.agent import Agent
from softq_torch.networks.inputs import ImageInput, VectorInput
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.spaces.observations import MEMORY, Observations

_RATE = 0.1  # the share of the way that a wrong scale moves at a refit, at the start of a run
_RECENCY = 4  # half of a sample is from the newest thirtieth of the replay
_SAMPLES, _LARGE_SAMPLES = 256, 16  # an image or a table is many samples in one
_ONE_DEVIATION = 0.68  # the quantile of a normal distribution's distances from its centre
_REACH = 4  # in deviations: an entry further out counts as if it were there
_TOLERANCE = 0.7  # of a centre in deviations, or of a deviation's logarithm
_FAINTEST_DEVIATION = 16.0  # of a screen's bytes


def typical_size(values: np.ndarray, quantile: float) -> np.ndarray:
    """Return a quantile of the sizes that are not 0 along the last axis, or 0 if all are.

    So a flag that is seldom set has the size 1, and a sensor's glitch has no say.
    """
    sizes = np.sort(np.abs(values), axis=-1)
    others = np.count_nonzero(sizes, axis=-1)
    places = sizes.shape[-1] - 1 - ((1 - quantile) * others).astype(int)
    return np.take_along_axis(sizes, places[..., None], -1)[..., 0]


class InputScales:
    """Each entry's scale is the mean of its fits so far, which fades while it is far from right.

    A network has to relearn whatever its inputs' scales change, so a fair scale is left alone.
    """

    def __init__(self, agent: Agent, is_fitted: bool) -> None:
        is_large = agent.observations.has_image or agent.observations.groups()
        self._samples = _LARGE_SAMPLES if is_large else _SAMPLES
        self._parts: dict[str, Any] = {
            leaf.name: part
            for leaf, part in zip(agent.observations.leaves, agent.inputs.parts, strict=True)
            if isinstance(part, VectorInput if leaf.dtype == "bool" else VectorInput | ImageInput)
        }
        if agent.memory:
            self._parts[MEMORY] = agent.memory.readout
        if not agent.settings.normalize_observations:
            self._parts = {}
        # How often each entry has been seen to vary.
        self.fits = {
            name: np.full(len(part.gain), np.inf if is_fitted else 0.0)
            for name, part in self._parts.items()
        }

    def follow(self, buffer: SequenceBuffer, progress: float) -> None:
        """New scales move the policy, so they slow down as the learning rate does."""
        if self._parts:
            self.fit(buffer.sample_observations(self._samples, _RECENCY), _RATE * (1 - progress))

    def fit_evenly(self, buffer: SequenceBuffer, times: int, of_memory: bool) -> None:
        """Fit the memory's traces alone, or all else."""
        names = [name for name in self._parts if (name == MEMORY) == of_memory]
        for _ in range(times * bool(names)):
            sample = buffer.sample_observations(self._samples, recency=0)
            self.fit({name: sample[name] for name in names})

    def fit(self, observations: Observations, rate: float = 0.0) -> None:
        for name in self._parts.keys() & observations.keys():
            part, values, fits = self._parts[name], observations[name], self.fits[name]
            if isinstance(part, VectorInput):
                if not (entries := np.ascontiguousarray(part.samples(values).T)).size:
                    continue  # its lists are all empty
                centres, sizes = means_and_deviations(entries)
                centre, gain = (x.cpu().double().numpy() for x in (part.centre, part.gain))
                shifts = np.abs(centres - centre) * gain
                misses = np.maximum(shifts, np.abs(np.log(np.where(sizes, sizes * gain, 1))))
                shares = _shares(fits, sizes, rate * (misses - _TOLERANCE).clip(0, 1))
                part.centre.lerp_(*_like(part.centre, centres, np.where(fits, shares, 1)))
            elif part.background is not None:  # a ball is a few pixels of a screen
                shares = _shares(fits, np.ones(1), rate)
                part.background.lerp_(_like(part.background, values.mean(0))[0], shares.max())
                deviation = (values - part.background.cpu().numpy()).std()
                sizes = np.full(len(fits), max(deviation, _FAINTEST_DEVIATION))
            else:
                pixels = part.layout(torch.from_numpy(values)).transpose(0, 1).flatten(1).numpy()
                sizes = typical_size(pixels, 0.99 if part.tails else 1).astype(float)
                shares = _shares(fits, sizes, rate)
            gains = part.gain.flatten().cpu().double().numpy()
            steps = -np.log(np.where(sizes, sizes * gains, 1))
            limits = np.where(shares > rate, np.inf, 1)
            gains = gains * np.exp(shares * steps.clip(-limits, limits))
            part.gain.copy_(_like(part.gain, gains)[0].view_as(part.gain))


def means_and_deviations(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of each row, winsorised, so that a glitch has no say."""
    entries = entries.astype(np.promote_types(entries.dtype, np.float32), copy=False)
    centres = np.sort(entries)[:, entries.shape[1] // 2]
    distances = entries - centres[:, None]
    rounding = 4 * np.finfo(entries.dtype).eps * np.abs(centres[:, None])
    real = distances * (np.abs(distances) > rounding)
    reach = _REACH * typical_size(real, _ONE_DEVIATION)[:, None]
    distances = distances.clip(-reach, reach).astype(float)
    return centres + distances.mean(1), distances.std(1)


def _shares(fits: np.ndarray, sizes: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
    """Count a fit of each entry that varies, and return the weight of this one."""
    fits += sizes > 0
    return np.maximum(1 / fits.clip(1), rate)


def _like(tensor: torch.Tensor, *arrays: np.ndarray) -> list[torch.Tensor]:
    return [torch.from_numpy(array).to(tensor) for array in arrays]
