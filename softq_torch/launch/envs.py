"""From a config to its envs, with no import of the trainer."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import gymnasium as gym

from softq_torch.agent.base import SoftQ
from softq_torch.behaviors.basic import Behavior
from softq_torch.config.job import Job
from softq_torch.config.schema import Config
from softq_torch.envs.asynchronous import AsynchronousCollector
from softq_torch.envs.clocks import ClockedCollector
from softq_torch.envs.collector import Collector
from softq_torch.envs.commons import Commons
from softq_torch.envs.copies.making import make_envs
from softq_torch.envs.games.collector import GameCollector
from softq_torch.envs.inspection import Inspection, Specs, inspect_env
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.launch.actions import like_stored
from softq_torch.launch.stored import require_same_spaces
from softq_torch.policies.policy import restore_agent
from softq_torch.runs.checkpoints import read_checkpoint
from softq_torch.runs.evaluation import EvaluationSettings, Evaluator, for_scoring
from softq_torch.runs.matches import Matches
from softq_torch.runs.randomness import derive_seed
from softq_torch.spaces.observations import ObservationSpec

_USUAL_EPISODES, _USUAL_GAMES = 20, 40
_SHOW_THE_PAST = "let the game show each agent what it should remember"


def build_recipe(config: Config, factory: Callable[..., gym.Env] | None = None) -> EnvRecipe | None:
    if not config.env.id:
        return None
    return EnvRecipe(
        **config.env.model_dump(exclude={"time_limit"}),
        logged_info=config.log.info,
        factory=factory,
        seed=derive_seed(config.seed, "copies"),
        commons=Commons(config.env.restarts),
    )


def build_collector(
    config: Config, recipe: EnvRecipe, agent: SoftQ, behavior: Behavior, resources: ExitStack
) -> Collector:
    is_game = bool(agent.observations.agents)
    if is_game:
        _require_room_for_a_game(config, recipe)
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
    if config.env.time_limit == "bootstraps":
        return Collector(envs, seed)
    return ClockedCollector(envs, seed, always=config.env.time_limit == "ends")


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
    names = ["restarts", "timeout_seconds", "asynchronous"]
    if {stored["vectorization"], typed["vectorization"]} <= {"sync", "subprocess", "ray"}:
        names.append("vectorization")
    changes = {name: typed[name] for name in names if f"env.{name}" in job.keys}
    return checkpoint | {"config": checkpoint["config"] | {"env": stored | changes}}


def _read_as_the_agent_does(spec: ObservationSpec, agent: SoftQ) -> ObservationSpec:
    """Only a board's values must be small whole numbers."""
    pairs = zip(spec.leaves, agent.observations.leaves, strict=True)
    leaves = (replace(own, is_board=its.is_board, is_wide=its.is_wide) for own, its in pairs)
    return replace(spec, leaves=tuple(leaves))


def build_evaluator(
    config: Config, recipe: EnvRecipe, agent: SoftQ, found: Inspection | str
) -> Evaluator:
    """``found`` is of the env that the agent was just built for, or else it names the agent."""
    chosen = config.eval
    if chosen.video and agent.observations.agents:
        raise UserError("eval.video cannot film a game. Drop it, and use the game's render_mode.")
    if chosen.env_kwargs and recipe.only is not None:
        raise UserError(
            "eval.env_kwargs needs envs of its own. Give fit a function that makes a new env from "
            "its keyword arguments."
        )
    settings = EvaluationSettings(
        _USUAL_EPISODES if chosen.episodes == "auto" else chosen.episodes,
        chosen.greedy,
        chosen.epsilon,
        None if recipe.has_step_limit() else chosen.max_episode_steps,
        # A run must not end on the luck of a few episodes.
        is_budgeted=chosen.episodes == "auto" and chosen.stop_at_return is None,
    )
    recipe = for_scoring(replace(recipe, kwargs={**recipe.kwargs, **chosen.env_kwargs}), settings)
    specs = agent.observations, agent.actions
    if chosen.env_kwargs or isinstance(found, str):
        owner = found if isinstance(found, str) else "With eval.env_kwargs, the policy"
        found = inspect_env(recipe)
        spec = found.specs[0].with_lists_of(agent.observations, any_length=True)
        specs = spec, like_stored(found.specs[1], agent.blueprint)
        require_same_spaces(agent.blueprint, specs, owner, any_rows=True)
        specs = _read_as_the_agent_does(specs[0], agent), specs[1]
    found = found._replace(specs=specs)
    if not agent.observations.agents:
        return Evaluator(recipe, found, settings)
    if chosen.episodes == "auto":
        settings = replace(settings, episodes=_USUAL_GAMES, is_budgeted=False)
    return Matches(recipe, found, settings, _opponent(chosen.opponent, specs))


def _opponent(name: str, specs: Specs) -> SoftQ | None:
    if name == "random":
        return None
    try:
        policy = read_checkpoint(name)["policy"]
    except UserError as error:
        raise UserError(f"eval.opponent={name} is neither random nor a run. {error}") from None
    require_same_spaces(policy["blueprint"], specs, f"eval.opponent={name}")
    return restore_agent(policy)
