"""Setting up ``gamma=auto``: a learner for each horizon, and the judge of their policies."""

import copy
from dataclasses import replace
from functools import partial

from softq_torch.core.policy import SoftQ
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.evaluation.paired import PairedEpisodes
from softq_torch.learners.base import Components
from softq_torch.learners.horizons import SHORT, HorizonRace
from softq_torch.learners.replay import ReplayLearner
from softq_torch.plan.making import Plan
from softq_torch.support.components import construct
from softq_torch.support.global_streams import derive_seed


def build_race(plan: Plan, parts: Components, evaluator: Evaluator) -> HorizonRace:
    """Both start from the same weights, and ``parts`` are the first leader's."""
    config, lanes = plan.config, []
    gammas = [config.auto_gamma.long, config.auto_gamma.short]
    for gamma in gammas:
        own = parts
        if gamma != parts.objective.gamma:
            agent, temperature = copy.deepcopy((parts.agent, parts.temperature))
            agent.blueprint = {**agent.blueprint, "gamma": gamma}
            objective = replace(parts.objective, gamma=gamma)
            own = replace(parts, agent=agent, temperature=temperature, objective=objective)
        lanes.append(own)
    if (most := config.auto_gamma.short_lam) is not None and "lam" in config.target:
        objective = lanes[SHORT].objective
        target = partial(objective.target, lam=min(config.target["lam"], most))
        lanes[SHORT] = replace(lanes[SHORT], objective=replace(objective, target=target))
    if data := parts.dataset:  # a replay takes the arrays out of the data set that it is given
        twin = replace(data, observations=dict(data.observations), steps=dict(data.steps))
        lanes[0] = replace(lanes[0], dataset=twin)
    learners = [construct(config.learner, ReplayLearner, "learner", parts=own) for own in lanes]
    judge = partial(_lead, evaluator, config.seed, config.total_steps)
    return HorizonRace(learners, judge, gammas.index(parts.objective.gamma))


def _lead(
    evaluator: Evaluator, seed: int, total_steps: int, one: SoftQ, other: SoftQ, look: int
) -> float | None:
    episodes = PairedEpisodes(evaluator, derive_seed(seed, "horizon", look), total_steps)
    if not ((theirs := episodes.play_first(other)) and (ours := episodes.play(one))):
        return None
    lead = episodes.lead(ours, theirs)
    return lead.mean / max(lead.error, 1e-30)
