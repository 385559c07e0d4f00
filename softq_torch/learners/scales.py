"""Fitting an agent's scales to the steps that a learner has stored."""

from typing import Any

import numpy as np
import torch

from softq_torch.core.scale import typical_size
from softq_torch.core.value import Agent
from softq_torch.envs.collect.collector import EpisodeLengths
from softq_torch.learners.base import Components
from softq_torch.learners.memory_states import recall_logged_steps
from softq_torch.networks.inputs import ImageInput, VectorInput
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.spaces.observations import MEMORY, Observations

LATEST_STEPS = 2048  # whose rewards count
_LOGGED_STEPS, _FITS_TO_A_LOG = 1_000_000, 16
_RATE = 0.1  # the share of the way that a wrong scale moves at a refit, at the start of a run
_LARGE = 2.0  # in the rewards' deviations
_RECENCY = 4  # half of a sample is from the newest thirtieth of the replay
_SAMPLES, _LARGE_SAMPLES = 256, 16  # an image or a table is many samples in one
_ONE_DEVIATION = 0.68  # the quantile of a normal distribution's distances from its centre
_REACH = 4  # in deviations: an entry further out counts as if it were there
_TOLERANCE = 0.7  # of a centre in deviations, or of a deviation's logarithm
_FAINTEST_DEVIATION = 16.0  # of a screen's bytes


class Scales:
    """``lengths`` are those of the episodes, if the rewards may be centred."""

    def __init__(self, parts: Components, lengths: EpisodeLengths | None = None) -> None:
        self._agent, self._temperature = agent, temperature = parts.agent, parts.temperature
        self._lengths = lengths if agent.predicts_durations else None
        is_inherited = agent.blueprint.get("inherits_scales", False)
        self._inputs, self._turnovers = InputScales(agent, is_inherited), 0
        agent.scale.start(parts.objective.gamma, is_inherited)
        if is_inherited:
            temperature.inherit(agent.tau.item() / agent.scale.sizes.advantage)
        temperature.apply(agent.tau, agent.scale.sizes.advantage)
        if parts.collector:  # before a memory or an explorer reads them
            self._inputs.fit(parts.collector.observations)

    def observe(self, buffer: SequenceBuffer, pace: float, turnovers: int) -> None:
        """``turnovers`` counts how often all the steps that are learned from have been replaced."""
        if turnovers > self._turnovers:
            self._turnovers = turnovers
            self._agent.scale.forget_rewards()
        self._inputs.follow(buffer, pace)
        self._observe_rewards(buffer, LATEST_STEPS, pace)

    def fit_to_log(self, buffer: SequenceBuffer) -> None:
        """Take in a buffer full of logged steps, and give those their memory's states."""
        self._inputs.fit_evenly(buffer, _FITS_TO_A_LOG, of_memory=False)
        recall_logged_steps(self._agent, buffer)
        self._inputs.fit_evenly(buffer, _FITS_TO_A_LOG, of_memory=True)
        self.fit_to_rewards(buffer)

    def fit_to_rewards(self, buffer: SequenceBuffer) -> None:
        self._observe_rewards(buffer, _LOGGED_STEPS, 1)

    def state_dict(self) -> dict[str, Any]:
        own = {"input_fits": self._inputs.fits, "relative_tau": self._temperature.relative}
        return own | {"values": self._agent.scale.training_state(), "turnovers": self._turnovers}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The agent has been loaded."""
        self._agent.scale.load_training_state(state["values"])
        self._temperature.relative, self._turnovers = state["relative_tau"], state["turnovers"]
        for name, fits in self._inputs.fits.items():
            fits[:] = np.asarray(state["input_fits"][name])

    def _observe_rewards(self, buffer: SequenceBuffer, count: int, pace: float) -> None:
        steps, scale = buffer.latest_steps(-(-count // buffer.num_envs)), self._agent.scale
        rewards = steps["rewards"][steps["valid"]]
        length = self._length(rewards, buffer.head * buffer.num_envs)
        scale.observe(rewards, steps["terminated"].sum(), length, pace)
        self._temperature.apply(self._agent.tau, scale.sizes.advantage)

    def _length(self, rewards: np.ndarray, steps: int) -> float | None:
        """Return the episodes' length, if no action can earn more of a constant reward."""
        if not (lengths := self._lengths):
            return None
        if lengths.fixed is not None or not (lengths.early and len(rewards)):
            return lengths.fixed
        # This rests on a test, so it is only worth its risk where the constant drowns the rest.
        is_large = self._agent.scale.is_centred() or abs(rewards.mean()) > _LARGE * rewards.std()
        return lengths.longest if is_large and lengths.early.are_chance(steps) else None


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
        if not agent.blueprint["network"]["normalize_observations"]:
            self._parts = {}
        # How often each entry has been seen to vary.
        self.fits = {
            name: np.full(len(part.gain), np.inf if is_fitted else 0.0)
            for name, part in self._parts.items()
        }

    def follow(self, buffer: SequenceBuffer, pace: float) -> None:
        """New scales move the policy, so they slow down as the learning rate does."""
        if self._parts:
            self.fit(buffer.sample_observations(self._samples, _RECENCY), _RATE * pace)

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
