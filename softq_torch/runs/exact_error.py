"""Logging the distance from Q*, where the env lists its own dynamics."""

import logging
from contextlib import closing
from dataclasses import replace

import gymnasium as gym
import numpy as np
import torch

from softq_torch.agent.agent import Agent
from softq_torch.envs.foreign import Lent
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.losses.soft import normalize_log_prior
from softq_torch.runs.dashboard import Dashboard, Monitor
from softq_torch.spaces.observations import MASK, Observations
from softq_torch.support.transfer import upload
from softq_torch.tabular import FiniteMDP, soft_value_iteration

log = logging.getLogger(__name__)

# Any other wrapper may change what P says.
_HARMLESS = (
    Lent,
    gym.wrappers.TimeLimit,
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
)
# These keep an evaluation quick: the agent reads every state's one-hot code at once.
_MOST_STATES = 5_000
_MOST_SWEEPS = 30_000


def exact_error_monitors(
    recipe: EnvRecipe, agent: Agent, gamma: float, refunds_kl: bool = False, index: int = 0
) -> list[Monitor]:
    """Return a monitor if the env is a small finite MDP. ``index`` is one that no copy has."""
    leaf, *others = agent.observations.leaves
    if (
        others
        or agent.state_size
        or agent.actions.index_shape
        or leaf.path
        or leaf.shape
        or leaf.kind != "categorical"
    ):
        return []
    states = np.arange(int(leaf.high[0]) + 1)
    if leaf.low[0] or len(states) > _MOST_STATES:
        return []
    observations = {leaf.name: states}
    with closing(recipe.make(index)) as env:
        mdp = _mdp_of(env)
        if mdp is None or mdp.shape != (len(states), agent.num_actions):
            return []
        if agent.observations.mask_source:
            mask_of = getattr(env.unwrapped, MASK, None)
            if not callable(mask_of):
                return []
            observations[MASK] = np.array([mask_of(state) for state in states.tolist()], bool)
    if recipe.clip_rewards:
        mdp = replace(mdp, rewards=mdp.rewards.clip(-1, 1))
    return [ExactError(mdp, observations, gamma, refunds_kl)]


class ExactError:
    """Compares Q with the Q* of the agent's present τ and prior, on the pairs that can occur."""

    def __init__(
        self, mdp: FiniteMDP, observations: Observations, gamma: float, refunds_kl: bool = False
    ) -> None:
        self._refunds_kl = refunds_kl
        self._mdp, self._observations, self._gamma = mdp, observations, gamma
        self._solved_for: tuple[float, bytes] | None = None
        self._optimum = np.zeros(mdp.shape)
        self._unsolvable = False

    def __call__(self, agent: Agent, dashboard: Dashboard, step: int) -> None:
        if self._unsolvable:
            return
        with torch.no_grad():
            q, logits = agent(upload(self._observations, agent.device))
        prior = np.ones(self._mdp.shape)
        if logits is not None:
            prior = normalize_log_prior(logits.cpu().double()).exp().expand_as(q).numpy()
        tau = 0.0 if self._refunds_kl else agent.tau.item()  # with no KL, the best is the hard Q*
        if (problem := (tau, prior.tobytes())) != self._solved_for:
            try:
                self._optimum = soft_value_iteration(
                    self._mdp, self._gamma, tau, prior, _MOST_SWEEPS
                )
            except ValueError:
                log.warning(
                    f"No error against Q* is logged: at gamma={self._gamma} it is unsolved."
                )
                self._unsolvable = True
                return
            self._solved_for = problem
        errors = np.abs(q.cpu().numpy() - self._optimum)[self._mdp.reachable(prior > 0)]
        dashboard.scalars(
            {"exact/max_error": errors.max(), "exact/mean_error": errors.mean()}, step
        )


def _mdp_of(env: gym.Env) -> FiniteMDP | None:
    while isinstance(env, _HARMLESS):
        env = env.env
    try:
        return None if isinstance(env, gym.Wrapper) else FiniteMDP.from_env(env)
    except ValueError:
        return None
