"""The bridge between envs, which live on the host, and the agent, which may not."""

import numpy as np
import torch
from torch import Tensor

from softq_torch.agent.agent import Agent
from softq_torch.envs.observations import Observations
from softq_torch.errors import DivergedError


def to_device(observations: Observations, device: torch.device) -> dict[str, Tensor]:
    return {name: torch.from_numpy(values).to(device) for name, values in observations.items()}


def host_logits(agent: Agent, observations: Observations) -> np.ndarray:
    """Return :meth:`Agent.logits` as float64."""
    with torch.inference_mode():
        logits = agent.logits(to_device(observations, agent.device)).cpu().numpy()
    if np.isnan(logits).any():
        raise DivergedError
    return logits.astype(np.float64)
