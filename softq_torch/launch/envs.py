"""From a config to its envs, with no import of the trainer."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import gymnasium as gym

from softq_torch.behaviors.basic import Behavior
from softq_torch.config.job import Job
from softq_torch.config.schema import Config
from softq_torch.core.policy import SoftQ
from softq_torch.envs.collect.asynchronous import AsynchronousCollector
from softq_torch.envs.collect.clocks import ClockedCollector
from softq_torch.envs.collect.collector import Collector
from softq_torch.envs.facts import EnvFacts
from softq_torch.envs.faults import SharedState
from softq_torch.envs.games.collector import GameCollector
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.vector.making import make_envs
from softq_torch.errors import UserError
from softq_torch.evaluation.evaluator import EvaluationSettings, Evaluator, for_scoring
from softq_torch.evaluation.matches import Matches
from softq_torch.evaluation.players import Subject
from softq_torch.launch.players import contender
from softq_torch.plan.inspection import inspect_env, inspect_for, settled
from softq_torch.plan.stored import require_same_spaces
from softq_torch.policies.opponents import FixedOpponent
from softq_torch.policies.rules import Rule
from softq_torch.support.global_streams import derive_seed

_USUAL_EPISODES, _USUAL_GAMES, _EPISODES_FOR_A_LIMIT = 20, 40, 200
_SHOW_THE_PAST = "let the game show each agent what it should remember"


def build_recipe(config: Config, factory: Callable[..., gym.Env] | None = None) -> EnvRecipe | None:
    if not config.env.id:
        return None
    return EnvRecipe(
        **config.env.model_dump(exclude={"time_limit"}),
        logged_info=config.log.info,
        game_kind=config.game.kind,
        limits=config.limits,
        factory=factory,
        seed=derive_seed(config.seed, "copies"),
        shared=SharedState(config.env.restarts),
    )


def build_collector(
    config: Config,
    recipe: EnvRecipe,
    time_limit: str,
    agent: SoftQ,
    behavior: Behavior,
    resources: ExitStack,
) -> Collector:
    is_game = bool(agent.observations.agents)
    if is_game:
        _require_room_for_a_game(config, recipe)
        recipe = _against_its_opponent(config, recipe, agent)
    if (recipe.asynchronous or is_game) and (agent.state_size or behavior.needs_replay):
        part, other = "A memory", "use env.frame_stack in its place"
        if behavior.needs_replay:
            part, other = f"behavior={config.choices['behavior']}", "behavior=persistent"
        if is_game:
            other = "use behavior=persistent" if behavior.needs_replay else _SHOW_THE_PAST
            raise UserError(f"{part} cannot follow the agents of a game. Drop it, and {other}.")
        raise UserError(
            f"{part} follows each copy step by step, so it needs them in step with the learner. "
            f"Set env.asynchronous=false, or {other}."
        )
    envs = resources.enter_context(closing(make_envs(recipe, agent.observations, agent.actions)))
    seed = derive_seed(config.seed, "envs")
    if recipe.asynchronous:
        return AsynchronousCollector(envs, seed, config.total_steps, behavior.take_back)
    if is_game:
        return GameCollector(envs, seed)
    if time_limit == "bootstraps":
        return Collector(envs, seed)
    return ClockedCollector(envs, seed, always=time_limit == "ends")


def _require_room_for_a_game(config: Config, recipe: EnvRecipe) -> None:
    obstacles = {
        f"env.frame_stack. Drop it, and {_SHOW_THE_PAST}": recipe.frame_stack > 1,
        "env.asynchronous=true. Drop it": recipe.asynchronous,
        "one object for all copies. Give fit a function that makes a new game": recipe.only
        is not None,
        "that env.vectorization. Use sync or subprocess": recipe.vectorization
        in ("native", "envpool"),
        "that learner. Use learner=replay": "batch_size" not in config.learner,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise UserError(f"A game cannot be trained with {obstacle}.")


def with_changed_copies(checkpoint: dict[str, Any], job: Job) -> dict[str, Any]:
    """Let a resume change where the copies run and what is done when one fails."""
    stored, typed = checkpoint["config"]["env"], job.values["env"]
    names = ["restarts", "timeout_seconds", "asynchronous", "start_method"]
    if {stored["vectorization"], typed["vectorization"]} <= {"sync", "subprocess", "ray"}:
        names.append("vectorization")
    changes = {name: typed[name] for name in names if f"env.{name}" in job.keys}
    return checkpoint | {"config": checkpoint["config"] | {"env": stored | changes}}


def build_evaluator(
    config: Config,
    recipe: EnvRecipe,
    agent: SoftQ | None,
    found: EnvFacts | str,
    first_index: int | None = None,
) -> Evaluator:
    """``found`` is of the env that the agent was just built for, or else it names the agent.

    With no agent it is for a rule, which plays on one copy.
    """
    chosen = config.eval
    if chosen.video and agent and agent.observations.agents:
        raise UserError("eval.video cannot film a game. Drop it, and use the game's render_mode.")
    if chosen.env_kwargs and recipe.only is not None:
        raise UserError(
            "eval.env_kwargs needs envs of its own. Give fit a function that makes a new env from "
            "its keyword arguments."
        )
    usual = _EPISODES_FOR_A_LIMIT if recipe.limits else _USUAL_EPISODES
    settings = EvaluationSettings(
        usual if chosen.episodes == "auto" else chosen.episodes,
        chosen.greedy,
        chosen.epsilon,
        None if recipe.has_step_limit() else chosen.max_episode_steps,
        # A run must not end on the luck of a few episodes.
        is_budgeted=chosen.episodes == "auto" and chosen.stop_at_return is None,
    )
    recipe = for_scoring(replace(recipe, kwargs={**recipe.kwargs, **chosen.env_kwargs}), settings)
    recipe = replace(recipe, first_index=first_index or recipe.first_index)
    if agent is None:
        recipe = replace(recipe, num_envs=1, frame_stack=1)
        found = inspect_env(recipe)
    elif chosen.env_kwargs or isinstance(found, str):
        owner = found if isinstance(found, str) else "With eval.env_kwargs, the policy"
        found = inspect_for(agent, recipe, owner)
    else:
        found = found._replace(specs=(agent.observations, agent.actions))
    recipe = replace(recipe, is_of_tuples=found.is_of_tuples)
    if not found.specs[0].agents:
        return Evaluator(recipe, found, settings)
    if chosen.episodes == "auto":
        settings = replace(settings, episodes=_USUAL_GAMES, is_budgeted=False)
    return Matches(recipe, found, settings, _opponent(config, found))


def _opponent(config: Config, found: EnvFacts) -> Subject:
    if config.eval.opponent == "random":
        return None
    if isinstance(player := contender(config.eval.opponent, "eval.opponent"), Rule):
        return player
    require_same_spaces(
        player._agent.blueprint, found.specs, f"eval.opponent={config.eval.opponent}"
    )
    return player._agent


def _against_its_opponent(config: Config, recipe: EnvRecipe, agent: SoftQ) -> EnvRecipe:
    if not config.game.opponent:
        return recipe
    player = contender(config.game.opponent, "game.opponent")
    if not isinstance(player, Rule):
        specs = agent.observations, agent.actions
        require_same_spaces(player._agent.blueprint, specs, f"game.opponent={config.game.opponent}")
    recipe.shared.close_spares()  # they were made for self-play
    return replace(recipe, opponent=FixedOpponent(player))


def open_recipe(
    config: Config, factory: Callable[..., gym.Env] | None, resources: ExitStack
) -> EnvRecipe | None:
    recipe = build_recipe(config, factory)
    needs_one = config.env.num_envs == 1 and not config.eval.episodes
    return recipe and settled(recipe, needs_one, resources)
