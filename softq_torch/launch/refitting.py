"""Training a policy again as its run did, on a part of its log."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from softq_torch.config.schema import Config
from softq_torch.config.validation import validate_section
from softq_torch.core.policy import SoftQ
from softq_torch.errors import DivergedError, UserError
from softq_torch.evaluation.gauges import LogGauge
from softq_torch.launch.components import build_parts
from softq_torch.learners.base import Learner
from softq_torch.plan.making import Plan
from softq_torch.plan.stored import earlier_policies
from softq_torch.policies.estimating import Log
from softq_torch.policies.policy import Policy
from softq_torch.support import turns
from softq_torch.support.components import construct
from softq_torch.support.global_streams import derive_seed, seeded_globals


def refitted(policy: Policy, logged: Log, without: np.ndarray) -> SoftQ:
    """Nothing is written, and no env is made."""
    blueprint, origin = policy._agent.blueprint, policy._origin
    if "parts" in blueprint or "config" not in origin:
        raise UserError("It is composed of several policies.")
    config = validate_section(Config, origin["config"] | {"device": str(policy._agent.device)})
    if config.limits and not logged.limits:
        raise UserError("The log lacks the costs that it has limits on.")
    data = logged.data.episodes(np.ones_like(without))
    spaces = {name: blueprint[name] for name in ("observations", "actions", "support")}
    earlier = earlier_policies(config)
    plan = Plan(config, None, None, data, logged.specs, spaces, earlier, "bootstraps", [])
    with ExitStack() as resources, seeded_globals(derive_seed(config.seed, "globals")):
        parts = build_parts(plan, resources)
        if config.limits:
            parts = replace(parts, gauge=LogGauge(data, without, config.eval.greedy))
        data.steps["valid"] &= ~data.rows_of(without)
        learner = construct(config.learner, Learner, "learner", parts=parts)
        try:
            while learner.steps < origin["steps"]:
                learner.advance()
                turns.offer_turn()
            if not learner.policy.is_sane():
                raise DivergedError
        except DivergedError:
            raise UserError("Its loss diverged on a part of the log.") from None
    return learner.policy
