"""All of an agent's scales, which every learner keeps in the same way."""

from typing import Any

import numpy as np

from softq_torch.learners.base import Parts
from softq_torch.learners.memory_states import recall_logged_steps
from softq_torch.learners.scales.inputs import InputScales
from softq_torch.learners.scales.lengths import EpisodeLengths
from softq_torch.learners.scales.values import ValueScales
from softq_torch.replay.buffer import SequenceBuffer

LATEST_STEPS = 2048  # whose rewards count
_LOGGED_STEPS, _FITS_TO_A_LOG = 1_000_000, 16


class Scales:
    """They only reparametrise Q. Targets and τ stay in the env's reward units."""

    def __init__(self, parts: Parts, centres_rewards: bool) -> None:
        self._agent = agent = parts.agent
        self._collector = parts.collector
        is_fitted = agent.blueprint.get("inherits_scales", False)
        self.inputs, self.values = InputScales(agent, is_fitted), ValueScales(parts, is_fitted)
        self._lengths = EpisodeLengths(parts.collector.envs.count if parts.collector else 1)
        self._centres = centres_rewards and agent.predicts_durations and agent.settings.scale_values
        if parts.collector:  # before a memory or an explorer reads them
            self.inputs.fit(parts.collector.observations)

    def observe(self, buffer: SequenceBuffer, new_rows: int, progress: float) -> None:
        """Take in the buffer's newest rows."""
        self.inputs.follow(buffer, progress)
        self._observe_rewards(buffer, new_rows, LATEST_STEPS, progress)

    def fit_to_log(self, buffer: SequenceBuffer) -> None:
        """Take in a buffer full of logged steps, and give those their memory's states."""
        self.inputs.fit_evenly(buffer, _FITS_TO_A_LOG, of_memory=False)
        recall_logged_steps(self._agent, buffer)
        self.inputs.fit_evenly(buffer, _FITS_TO_A_LOG, of_memory=True)
        self._observe_rewards(buffer, _LOGGED_STEPS // buffer.num_envs, _LOGGED_STEPS, 0)

    def state_dict(self) -> dict[str, Any]:
        parts = {"values": self.values.state_dict(), "lengths": self._lengths.state_dict()}
        return parts | {"input_fits": self.inputs.fits}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.values.load_state_dict(state["values"])
        self._lengths.load_state_dict(state["lengths"])
        for name, fits in self.inputs.fits.items():
            fits[:] = np.asarray(state["input_fits"][name])

    def _observe_rewards(
        self, buffer: SequenceBuffer, new_rows: int, count: int, progress: float
    ) -> None:
        length = None
        if self._centres and self._lengths.are_fixed:
            if bounds := self._collector and self._collector.length_bounds:
                self._lengths.include(*bounds)
            else:
                self._lengths.observe(buffer.latest_steps(new_rows))
            length = self._lengths.shortest if self._lengths.are_fixed else None
        self.values.observe(buffer.latest_steps(-(-count // buffer.num_envs)), length, progress)
