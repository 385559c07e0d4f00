"""What the dashboard gets at each evaluation, beside the score."""

import logging
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

from softq_torch.core.policy import SoftQ
from softq_torch.core.update import Objective
from softq_torch.core.value import Agent
from softq_torch.envs.foreign import Lent
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.evaluation.matches import Matches
from softq_torch.evaluation.video import NotDrawnError, film_episode, require_rendering
from softq_torch.losses.soft import normalize_log_prior
from softq_torch.policies.policy import restore_agent
from softq_torch.runs.checkpoints import read_checkpoint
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


def video_monitor(evaluator: Evaluator) -> Monitor:
    require_rendering(evaluator.recipe)  # so that it is refused before training
    has_failed = False

    def add_video(agent: SoftQ, dashboard: Dashboard, steps: int) -> None:
        nonlocal has_failed
        if has_failed:
            return
        try:
            film = film_episode(evaluator, agent, seed=steps)
        except NotDrawnError as error:
            has_failed = True
            evaluator.recipe.shared.notify(f"eval.video: {error} The run goes on with no videos.")
            return
        dashboard.animation("eval/video", film.gif(), film.frames[0].size, steps)

    return add_video


def against_the_best(matches: Matches, best: Path) -> Monitor:
    """Return a monitor of the policy's games against the best one before it."""

    def monitor(policy: SoftQ, dashboard: Dashboard, steps: int) -> None:
        if best.is_file():
            score = matches.against(policy, restore_agent(read_checkpoint(best)["policy"]), steps)
            assert score is not None
            names = "mean", "wins", "draws", "losses"
            dashboard.scalars({f"against_earlier/{name}": score[name] for name in names}, steps)

    return monitor


def exact_error_monitors(
    recipe: EnvRecipe, agent: Agent, objective: Objective, index: int = 0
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
    return [ExactError(mdp, observations, objective)]


class ExactError:
    """Compares Q with the Q* of the agent's present τ and prior, on the pairs that can occur."""

    def __init__(self, mdp: FiniteMDP, observations: Observations, objective: Objective) -> None:
        self._is_soft = objective.state_value == "soft"
        self._mdp, self._observations, self._gamma = mdp, observations, objective.gamma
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
        tau = agent.tau.item() if self._is_soft else 0.0  # with no KL, the best is the hard Q*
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
