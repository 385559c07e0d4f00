"""A run's first lines: what was decided for the user."""

import logging

import numpy as np

from softq_torch.envs import masks
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.learners.base import Parts
from softq_torch.networks import reading
from softq_torch.programs.program import Mode
from softq_torch.spaces.actions import ActionSpec, StagedActions

log = logging.getLogger(__name__)

_MODES = {
    Mode.EAGER: "run as they are written",
    Mode.TAPED: "recorded once and replayed, which needs no compiler",
    Mode.COMPILED_IF_POSSIBLE: "compiled",
    Mode.COMPILED: "compiled",
    Mode.CHECKED_AND_COMPILED: "compiled",
}


def announce(topic: str, choice: str, *keys: str) -> None:
    """Give one line of the table, with the keys that overrule it."""
    log.info(f"{topic + ':':8} {choice}  [{', '.join(keys)}]")


def introduce(parts: Parts, training_envs: EnvRecipe | None, evaluates: bool) -> None:
    agent, spec = parts.agent, parts.agent.observations
    keys = ["env.max_rows"] * any(leaf.holds for leaf in spec.leaves)
    announce("Reads", "; ".join(map(reading.describe, spec.leaves)), "network.read_as", *keys)
    source = spec.mask_source and masks.describe((spec.mask_source, spec.mask_name))
    actions = (
        f"{_of_actions(agent.actions)}, with {f'masks from {source}' if source else 'no masks'}"
    )
    if spec.numbered:
        leaf = spec.groups()[spec.numbered]
        count = min(leaf.rows, len(agent.actions))
        actions += f"; the first {count:,} choose among the things of {leaf.name}"
        actions += ", where they are present" * bool(leaf.holds)
    announce("Actions", actions, "env.action_bins", "network.actions", "env.action_mask")
    count = sum(p.numel() for p in agent.parameters() if p.requires_grad)
    network = f"{count:,} weights{' and a memory' * bool(agent.memory)}, on {agent.device}"
    announce("Network", network, "network.hidden_sizes", "device")
    gates = "gates on the inputs" if agent.gates is not None else "no gates"
    announce("Head", f"{agent.head.name}, with {gates}", "network.head", "network.gate_inputs")
    tau = "follows the rewards" if parts.temperature else f"is {agent.tau.item():g}"
    announce(
        "Policy", f"tau {tau}, and the KL is {'not ' * parts.refunds_kl}charged", "tau", "prior"
    )
    updates = f"{_MODES[parts.mode]}, in {'bfloat16' if parts.bfloat16 else 'float32'}"
    announce("Updates", updates, "compile", "debug", "precision")
    if training_envs and training_envs.only is not None and evaluates:
        log.warning(
            "There is one env object, so it is stepped alone, and evaluation waits for its episode "
            "to end. It is quicker to give fit a function that makes a new env at each call."
        )


def _of_actions(actions: ActionSpec) -> str:
    sizes, is_float = actions.sizes, actions.table.dtype.kind == "f"
    is_cut = is_float or _skips_whole_numbers(actions)
    values = "evenly spaced values" if is_cut else "values"
    each = f"{min(sizes):,}" + f" to {max(sizes):,}" * (min(sizes) < max(sizes))
    dimensions = f"{len(sizes)} dimensions of " * (len(sizes) > 1)
    if isinstance(actions, StagedActions):
        count = actions.stages.shape[0]
        return f"{dimensions}{each} {values}, chosen in {count} stage{'s' * (count > 1)}"
    if len(sizes) == 1:
        return each + f" {values}" * is_cut
    head = "a row for each" if actions.index_shape else f"all {len(actions):,} combinations listed"
    return f"{dimensions}{each} {values}, {head}"


def _skips_whole_numbers(actions: ActionSpec) -> bool:
    if actions.table.dtype.kind == "U":
        return False
    first, second = (
        actions.values(np.full(actions.index_shape, int(n))) for n in (0, min(actions.sizes) > 1)
    )
    return bool((second.astype(float) - first > 1).any())
