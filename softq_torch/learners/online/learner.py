"""The online learner: every env step is one update."""

import statistics
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import torch

from softq_torch.core.update import rescale
from softq_torch.errors import UserError
from softq_torch.learners.base import Components, Learner
from softq_torch.learners.metrics import step_metrics
from softq_torch.learners.online.function import QFunction, State
from softq_torch.learners.online.linear import LinearFunction
from softq_torch.learners.online.neural import NeuralFunction
from softq_torch.learners.online.streams import NStepStream, Report, TraceStream, rule_for
from softq_torch.learners.scales import LATEST_STEPS, Scales
from softq_torch.networks.linear import Lookup
from softq_torch.programs.program import DEMANDED
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.spaces.observations import Observations
from softq_torch.support.capacity import require_memory
from softq_torch.support.ranges import Fraction, Positive, Rate
from softq_torch.support.transfer import upload

# advance() returns at each multiple of this. Any round interval is one.
_PAUSE_EVERY_STEPS = 100
_REPORTED_STEPS = _STATES_FOR_SCALES = 64
# The steps between two refits of the scales grow with the run, from the first to the second.
_SHORTEST_GAP, _LONGEST_GAP = 32, 1024
_REMEMBERED_STEPS = 200_000  # for which a large reward counts, as in the default replay


class OnlineLearner(Learner):
    """The envs act together. Their steps are then learned from in turn, each with its own trace."""

    STORED = "parts.behavior _scales _latest _refitted_at function"

    def __init__(
        self,
        parts: Components,
        lr: Positive,
        visit_decay: Fraction,
        true_online: bool,
        kappa: Positive,
        average_rate: Rate,
        printed_rule: bool,
    ) -> None:
        _require_online(parts, true_online)
        assert parts.collector is not None
        self.parts, self._collector = parts, parts.collector
        agent, num_envs = parts.agent, parts.collector.envs.count
        objective = parts.objective
        rule = rule_for(objective.target, true_online, printed_rule)
        rule = replace(rule, state_value=objective.state_value)
        self.function: QFunction
        if isinstance(agent.network, Lookup):
            self.function = LinearFunction(agent, lr, visit_decay, true_online)
        else:
            self.function = NeuralFunction(agent, lr, kappa, average_rate)
            size = self.function.weights.nbytes * num_envs * (rule.n is None)
            what = f"A trace for each of {num_envs} envs"
            require_memory(size, what, "Lower env.num_envs.", agent.device)
        self.policy = self.function.policy
        self._streams: list[TraceStream | NStepStream] = [
            TraceStream(self.function, rule, objective.gamma, true_online, printed_rule)
            if rule.n is None
            else NStepStream(self.function, rule, objective.gamma)
            for _ in range(num_envs)
        ]
        self._scales = Scales(parts)
        # Only the scales read these few steps.
        rows = LATEST_STEPS // num_envs + agent.observations.frames + 1
        self._latest = SequenceBuffer.for_spaces(
            agent.observations, agent.actions, rows, num_envs, parts.seed
        )
        self._refitted_at = 0
        self._rescale()
        self._states: list[State] | None = None
        self._encoded: Observations | None = None
        self._reports: deque[Report] = deque(maxlen=_REPORTED_STEPS)
        self._errors: deque[float] = deque(maxlen=_STATES_FOR_SCALES)
        self.steps = self.updates = 0

    def advance(self) -> None:
        pause = (self.steps // _PAUSE_EVERY_STEPS + 1) * _PAUSE_EVERY_STEPS
        self._step()
        shared = self._collector.envs.recipe.only is not None  # with evaluation, between episodes
        while self.steps < min(pause, self.parts.total_steps):
            if shared and self._collector.is_between_episodes:
                break
            self._step()
        self.function.publish()

    def metrics(self) -> dict[str, float]:
        if not self._reports:
            return {}
        return step_metrics(self._reports, self.policy.tau.item()) | self.function.metrics()

    def state_dict(self) -> dict[str, Any]:
        streams = [stream.state_dict() for stream in self._streams]
        own = {"collector": self._collector.state_dict(), "errors": list(self._errors)}
        return super().state_dict() | own | {"streams": streams}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        cut = self._collector.restore(state["collector"])
        self.steps = self.updates = self._collector.steps
        super().load_state_dict(state)
        self._errors.extend(state["errors"])
        self._rescale()
        self._states = None
        for stream, stored, lost in zip(self._streams, state["streams"], cut, strict=True):
            stream.load_state_dict(stored)
            if lost:
                stream.end_episode()
        self.function.publish()

    def _step(self) -> None:
        step = self._collector.step(self._act)
        self.steps = self.updates = self._collector.steps
        states = self._states or self.function.encode(step.observations)
        self._states = self.function.encode(step.next_observations)
        self._encoded = step.next_observations
        if step.cut is not None:
            for stream in compress(self._streams, step.cut):
                stream.end_episode()
        mus = np.exp(step.behavior_log_prob)
        arrays = step.actions, mus, step.rewards, step.terminated, step.truncated, step.valid
        rows = zip(self._streams, states, self._states, *(a.tolist() for a in arrays), strict=True)
        for stream, state, after, action, mu, reward, terminated, truncated, valid in rows:
            if valid:
                self._reports.append(stream.step(state, action, mu, reward, after, terminated))
                self._errors.append(abs(float(self._reports[-1][2])))
                if terminated or truncated:
                    stream.end_episode()
        self._latest.add(step)
        new_rows = self._latest.head - self._refitted_at
        if new_rows * len(states) >= min(max(self.steps // 16, _SHORTEST_GAP), _LONGEST_GAP):
            self._refit()

    @torch.no_grad()
    def _refit(self) -> None:
        agent, progress = self.parts.agent, self.progress
        self.function.publish()
        self._scales.observe(self._latest, 1 - progress, self.steps // _REMEMBERED_STEPS)
        some = upload(self._latest.sample_observations(_STATES_FOR_SCALES, 0), agent.device)
        if self.steps >= min(LATEST_STEPS, self.parts.total_steps // 10):  # until then they jump
            (q, log_prior), error = agent(some), statistics.median(self._errors)
            rescale(agent, self.parts.temperature, q, log_prior, error, progress, 1 - progress)
        self._refitted_at = self._latest.head
        self._rescale()

    def _act(self, observations: Observations, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if observations is not self._encoded:  # asynchronous copies are ahead of the learner
            self.function.encode(observations)
        logits = self.function.logits(observations)
        return self.parts.behavior.select(logits, final, self.behavior_progress)

    def _rescale(self) -> None:
        self.function.rescale(self.parts.agent.scale.sizes.value)


def _require_online(parts: Components, true_online: bool) -> None:
    compiled = parts.mode in DEMANDED
    if compiled or parts.bfloat16:
        raise UserError(
            f"{'compile=true' if compiled else 'precision=bf16'} speeds up batches, "
            "and learner=online has none. Drop it, or use learner=replay."
        )
    if any(parameter.requires_grad for parameter in parts.agent.prior.parameters()):
        raise UserError(
            f"The prior {type(parts.agent.prior).__name__} is fitted to batches of stored actions, "
            "and learner=online stores none. Use another prior, or learner=replay."
        )
    if parts.agent.state_size:
        raise UserError(
            "A memory (network.memory, or a prior that has one) is trained on stored sequences, "
            "and the traces of learner=online are of one observation at a time. Use "
            "learner=replay, or env.frame_stack=4."
        )
    if parts.behavior.needs_replay:
        raise UserError(
            "behavior=directed trains its explorer on stored steps, and learner=online stores "
            "none. Use learner=replay, or behavior=persistent."
        )
    if true_online and not isinstance(parts.agent.network, Lookup):
        raise UserError(
            "learner.true_online=true needs a Q that is linear in its weights. "
            "Use network=linear or network=table, or drop it."
        )
