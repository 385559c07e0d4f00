"""A run's first lines: what was decided for the user."""

import logging

from softq_torch.agent.agent import Agent
from softq_torch.envs import masks
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.networks import reading
from softq_torch.spaces.actions import ActionSpec

log = logging.getLogger(__name__)


def introduce(agent: Agent, training_envs: EnvRecipe | None, evaluates: bool) -> None:
    spec = agent.observations
    log.info(f"Reads:   {'; '.join(map(reading.describe, spec.leaves))}")
    source = spec.mask_source and masks.describe((spec.mask_source, spec.mask_name))
    masking = f"masks from {source}" if source else "no masks"
    log.info(f"Actions: {_of_actions(agent.actions)}, with {masking}")
    count = sum(p.numel() for p in agent.parameters() if p.requires_grad)
    log.info(f"Network: {count:,} weights{' and a memory' * bool(agent.memory)}, on {agent.device}")
    if training_envs and training_envs.only is not None and evaluates:
        log.warning(
            "There is one env object, so it is stepped alone, and evaluation waits for its episode "
            "to end. It is quicker to give fit a function that makes a new env at each call."
        )


def _of_actions(actions: ActionSpec) -> str:
    sizes = actions.sizes
    values = "evenly spaced values" if actions.table.dtype.kind == "f" else "values"
    if len(sizes) == 1:
        return f"{sizes[0]:,}" + f" {values}" * (values != "values")
    each = f"{min(sizes):,}" + f" to {max(sizes):,}" * (min(sizes) < max(sizes))
    head = "a row for each" if actions.index_shape else f"all {len(actions):,} combinations listed"
    return f"{len(sizes)} dimensions of {each} {values}, {head}"
