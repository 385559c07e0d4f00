"""From a config to its envs, with no import of the trainer."""

from collections.abc import Callable
from dataclasses import replace

import gymnasium as gym

from softq_torch.agent.base import SoftQ
from softq_torch.config.schema import Config
from softq_torch.envs.inspection import inspect_env
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.launch.actions import like_stored
from softq_torch.launch.agents import require_same_spaces
from softq_torch.runs.evaluation import EvaluationSettings, Evaluator
from softq_torch.spaces.observations import ObservationSpec


def build_recipe(config: Config, factory: Callable[..., gym.Env] | None = None) -> EnvRecipe | None:
    if not config.env.id:
        return None
    return EnvRecipe(**config.env.model_dump(), logged_info=config.log.info, factory=factory)


def _read_as_the_agent_does(spec: ObservationSpec, agent: SoftQ) -> ObservationSpec:
    """Only a board's values must be small whole numbers."""
    pairs = zip(spec.leaves, agent.observations.leaves, strict=True)
    leaves = (replace(own, is_board=its.is_board, is_wide=its.is_wide) for own, its in pairs)
    return replace(spec, leaves=tuple(leaves))


def build_evaluator(
    config: Config, recipe: EnvRecipe, agent: SoftQ, owner: str | None = None
) -> Evaluator:
    """``owner`` names the agent, if the recipe is not the one that it was just built for."""
    specs, chosen = (agent.observations, agent.actions), config.eval
    if chosen.env_kwargs and recipe.only is not None:
        raise UserError(
            "eval.env_kwargs needs envs of its own. Give fit a function that makes a new env from "
            "its keyword arguments."
        )
    if chosen.env_kwargs or owner:
        recipe = replace(recipe, kwargs={**recipe.kwargs, **chosen.env_kwargs})
        specs = inspect_env(recipe).specs
        specs = specs[0], like_stored(specs[1], agent.blueprint)
        require_same_spaces(agent.blueprint, specs, owner or "With eval.env_kwargs, the policy")
        specs = _read_as_the_agent_does(specs[0], agent), specs[1]
    settings = EvaluationSettings(
        chosen.episodes, chosen.greedy, chosen.epsilon, chosen.max_episode_steps
    )
    return Evaluator(recipe, *specs, settings)
