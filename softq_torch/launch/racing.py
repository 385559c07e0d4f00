"""Setting up ``gamma=auto``: a learner for each horizon, and the judge of their policies."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.evaluation.rollouts import Episode
from softq_torch.learners.base import Components
from softq_torch.learners.horizons import HorizonRace
from softq_torch.learners.replay import ReplayLearner
from softq_torch.plan.making import Plan
from softq_torch.support.components import construct
from softq_torch.support.global_streams import derive_seed

_SHARE, _MOST_SHARE = 0.03, 0.12  # of the run's steps, for each policy at each look
_FEWEST_EPISODES, _MOST_EPISODES = 4, 100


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
    learners = [construct(config.learner, ReplayLearner, "learner", parts=own) for own in lanes]
    judge = partial(_lead, evaluator, config.seed, config.total_steps)
    return HorizonRace(learners, judge, gammas.index(parts.objective.gamma))


def _lead(
    evaluator: Evaluator, seed: int, total_steps: int, one: SoftQ, other: SoftQ, look: int
) -> float | None:
    def play(policy: SoftQ, count: int) -> list[Episode]:
        evaluator.start_afresh()
        evaluator(policy, derive_seed(seed, "horizon", look), episodes=count)
        return evaluator.episodes

    with evaluator.aside():
        theirs = play(other, 1)
        length, fewest = theirs[0].length, 1 if evaluator.is_endless else _FEWEST_EPISODES
        if fewest * length > _MOST_SHARE * total_steps:
            return None
        count = min(max(int(_SHARE * total_steps / length), fewest), _MOST_EPISODES)
        sides = play(one, count), play(other, count) if count > 1 else theirs
    figures: Any = [
        [x.batches if evaluator.is_endless else x.total for x in side] for side in sides
    ]
    leads = np.subtract(*map(np.ravel, figures))
    error = leads.std(ddof=1) / len(leads) ** 0.5
    return float(leads.mean() / max(error, 1e-30))
