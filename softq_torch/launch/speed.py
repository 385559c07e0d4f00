"""Choosing a run's precision, and whether it compiles."""

import logging

import torch

from softq_torch.agent.agent import Agent
from softq_torch.config.schema import Config
from softq_torch.errors import UserError
from softq_torch.programs.compiled import why_not_for_cpu
from softq_torch.programs.program import Mode
from softq_torch.support import hardware

log = logging.getLogger(__name__)

# With fewer, a first build would take longer than it saves.
_UPDATES_WORTH_COMPILING = 30_000


def choose_bfloat16(config: Config, device: torch.device) -> bool:
    fast = hardware.has_fast_bfloat16(device)
    if config.precision == "bf16" and not fast:
        log.warning(
            f"This {'GPU' if device.type == 'cuda' else 'CPU'} has no bfloat16 instructions, so "
            "precision=bf16 is emulated, and can be many times slower. Use precision=auto or fp32."
        )
    has_batches = "batch_size" in config.learner
    return config.precision == "bf16" or (config.precision == "auto" and fast and has_batches)


def choose_mode(config: Config, agent: Agent) -> Mode:
    """The choice never looks at the cache, whose state would then change a run's rounding."""
    if config.debug:
        return Mode.EAGER
    # A GPU with no compiler still has its graphs.
    obstacle = None if agent.device.type == "cuda" else why_not_for_cpu()
    is_ours = agent.is_recordable and not config.learner.get("loss_terms")
    is_ours = is_ours and config.target["_target_"].startswith("softq_torch.losses.")
    if config.compile is True:
        if obstacle:
            raise UserError(f"compile=true: {obstacle}. Set compile=false.")
        return Mode.COMPILED if is_ours else Mode.CHECKED_AND_COMPILED
    is_long = config.compile == "auto" and _updates(config) >= _UPDATES_WORTH_COMPILING
    if agent.device.type == "cpu" and agent.observations.has_image:
        is_long = False  # the time is in the convolutions, which are compiled code already
    if not is_ours:
        if is_long:
            log.info("With code of your own in the update, it is compiled only with compile=true.")
        return Mode.EAGER
    if is_long and obstacle:
        log.info(f"{obstacle}, so this run is not compiled.")
    return Mode.COMPILED_IF_POSSIBLE if is_long and not obstacle else Mode.TAPED


def _updates(config: Config) -> int:
    learner = config.learner
    if "batch_size" not in learner:
        return 0
    sampled = learner["batch_size"] * learner["sequence_length"]
    return config.total_steps // learner.get("update_every_steps", sampled)
