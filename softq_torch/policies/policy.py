"""A trained policy, for use outside the trainer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from softq_torch.agent.acting import host_logits, to_device
from softq_torch.agent.agent import Agent
from softq_torch.behaviors.sampling import draw, softmax
from softq_torch.envs.observations import MASK, Observations


class Policy:
    """What :func:`softq_torch.load` returns.

    Each method takes one observation as the env gives it, and optionally a ``mask`` with a true
    entry for each legal action. An ``action_mask`` entry in the observation serves as well.
    """

    def __init__(self, agent: Agent, seed: int | None = None) -> None:
        self._agent = agent
        self._rng = np.random.default_rng(seed)

    def act(self, obs: Any, greedy: bool = True, mask: Any = None) -> Any:
        """Return the policy's most likely action, or a draw from it, as the env takes it."""
        logits = host_logits(self._agent, self._batch(obs, mask))
        index = logits.argmax(-1) if greedy else draw(softmax(logits), self._rng)
        action = self._agent.actions.table[index[0]]
        return action.copy() if action.ndim else action.item()

    def q_values(self, obs: Any, mask: Any = None) -> np.ndarray:
        """Return Q ``[A]`` in the env's reward units. An illegal action's entry means nothing."""
        with torch.inference_mode():
            q, _ = self._agent(to_device(self._batch(obs, mask), self._agent.device))
        return q[0].cpu().numpy()

    def probabilities(self, obs: Any, mask: Any = None) -> np.ndarray:
        """Return the Boltzmann policy, ``[A]``."""
        return softmax(host_logits(self._agent, self._batch(obs, mask)))[0]

    def _batch(self, obs: Any, mask: Any) -> Observations:
        spec, num_actions = self._agent.observations, self._agent.num_actions
        arrays = spec.encode(obs, {})
        if mask is not None:
            arrays[MASK] = np.array(mask, bool)
        shapes = {leaf.name: leaf.shape for leaf in spec.leaves} | {MASK: (num_actions,)}
        for name, values in arrays.items():
            if values.shape != shapes[name]:
                raise ValueError(
                    f"'{name}' has shape {values.shape}, but this policy takes {shapes[name]}. "
                    "Pass one observation at a time, from an env with the wrappers of training."
                )
            if not np.isfinite(values).all():
                raise ValueError(f"'{name}' holds a NaN or an infinity.")
        return {name: values[None] for name, values in arrays.items()}


def store_agent(agent: Agent) -> dict[str, Any]:
    return {"blueprint": agent.blueprint, "weights": dict(agent.state_dict())}


def restore_agent(stored: Mapping[str, Any]) -> Agent:
    with torch.random.fork_rng(devices=[]):  # the caller's random stream is not ours to advance
        agent = Agent(stored["blueprint"])
    agent.load_state_dict(stored["weights"])
    return agent.requires_grad_(False).eval()
