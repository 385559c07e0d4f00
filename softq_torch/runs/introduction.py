"""A run's first lines: what was decided for the user."""

import logging

from softq_torch.agent.agent import Agent
from softq_torch.envs import masks
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.networks import reading

log = logging.getLogger(__name__)


def introduce(agent: Agent, training_envs: EnvRecipe | None, evaluates: bool) -> None:
    spec = agent.observations
    log.info(f"Reads:   {'; '.join(map(reading.describe, spec.leaves))}")
    source = spec.mask_source and masks.describe((spec.mask_source, spec.mask_name))
    log.info(
        f"Actions: {agent.num_actions:,}, with {f'masks from {source}' if source else 'no masks'}"
    )
    count = sum(p.numel() for p in agent.parameters() if p.requires_grad)
    log.info(f"Network: {count:,} weights{' and a memory' * bool(agent.memory)}, on {agent.device}")
    if training_envs and training_envs.only is not None and evaluates:
        log.warning(
            "There is one env object, so it is stepped alone, and evaluation waits for its episode "
            "to end. It is quicker to give fit a function that makes a new env at each call."
        )
