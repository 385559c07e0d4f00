"""Choosing how far the last policy leaves the rule or the policy that its run started from."""

import logging

from softq_torch.core.policy import SoftQ
from softq_torch.envs.stop import StopRequest
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.evaluation.paired import PairedEpisodes
from softq_torch.support.global_streams import derive_seed

log = logging.getLogger(__name__)

_FACTORS = 1, 4, 16, 64, 256
_PRIOR_ALONE = 1e6
_WANTED_EPISODES = 20
_ERRORS = 1.0  # standard errors, which are taken from each lead over the prior


def choose_final_tau(
    policy: SoftQ, evaluator: Evaluator, seed: int, steps: int, stop: StopRequest
) -> None:
    """Raise τ to where the policy is surest to beat its prior, unless told to stop.

    A low τ follows every error of Q, and a high one only the large gains. So one network holds all
    the policies from its own greedy one to the prior's, and playing them shows which earns most.
    """
    tau = policy.tau.clone()
    episodes = PairedEpisodes(evaluator, derive_seed(seed, "final tau"), steps, stop)
    gains: dict[float, float] = {}
    try:
        policy.tau.copy_(tau * _PRIOR_ALONE)
        if not (of_the_prior := episodes.play_first(policy, _WANTED_EPISODES)):
            log.info("The run is too short to play its last policy against its prior.")
            return
        for factor in _FACTORS:
            policy.tau.copy_(tau * factor)
            if not (played := episodes.play(policy)):
                return
            lead = episodes.lead(played, of_the_prior)
            gains[factor] = lead.mean - _ERRORS * lead.error
    finally:
        policy.tau.copy_(tau)
    gains[_PRIOR_ALONE] = 0.0
    best = max(gains, key=gains.__getitem__)
    policy.tau.mul_(best)
    if gains[best] > 0:
        log.info(f"The last policy beat its prior most surely at {best:g} times its tau.")
    else:
        log.warning(
            f"At no tau did the last policy clearly beat its prior in {len(of_the_prior)} "
            "episodes, so it keeps to the prior. Raise total_steps, or set tau to overrule this."
        )
