"""From a config to its envs, with no import of the trainer."""

from collections.abc import Callable

import gymnasium as gym

from softq_torch.config.schema import Config
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.launch.agents import Specs
from softq_torch.runs.evaluation import EvaluationSettings, Evaluator


def build_recipe(config: Config, factory: Callable[..., gym.Env] | None = None) -> EnvRecipe | None:
    return EnvRecipe(**config.env.model_dump(), factory=factory) if config.env.id else None


def build_evaluator(config: Config, recipe: EnvRecipe, specs: Specs) -> Evaluator:
    settings = EvaluationSettings(**config.eval.model_dump(exclude={"every_steps", "video"}))
    return Evaluator(recipe, *specs, settings)
