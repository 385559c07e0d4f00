"""python -m softq_torch.evaluate run=RUN_DIR episodes=20"""

import json
import logging
import sys
from contextlib import ExitStack
from copy import deepcopy
from typing import Annotated, Any

from annotated_types import Le
from pydantic import BeforeValidator, Field

from softq_torch.config.schema import MOST_EPISODES, Config
from softq_torch.config.validation import validate_section
from softq_torch.datasets.npz import record, write_npz
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.evaluation.verdicts import NOT_GOOD_ENOUGH
from softq_torch.evaluation.video import film_episode
from softq_torch.launch.arguments import (
    Arguments,
    OutputPath,
    from_yaml,
    require_suffix,
    run_command,
)
from softq_torch.launch.comparing import by_playing, on_a_log
from softq_torch.launch.contenders import playing_side
from softq_torch.launch.devices import choose_device, using_threads
from softq_torch.launch.envs import build_evaluator, build_recipe
from softq_torch.launch.players import Contender, config_of, contender, is_greedy
from softq_torch.ope.estimators import sentences
from softq_torch.policies.estimating import estimate
from softq_torch.policies.policy import Policy
from softq_torch.runs.checkpoints import load
from softq_torch.search.searcher import Search
from softq_torch.support.global_streams import derive_seed
from softq_torch.support.ranges import Count, Fraction, Natural, NonNegative

log = logging.getLogger("softq_torch.evaluate")

_EPISODES = 20


class EvaluateArguments(Arguments):
    """Score a trained policy: python -m softq_torch.evaluate run=RUN_DIR episodes=20"""

    run: str
    """A run's folder, or a checkpoint file."""
    episodes: Annotated[Count, Le(MOST_EPISODES)] | None = None
    """Whole episodes to play. By default 20, or with a baseline until the verdict is known."""
    baseline: str | None = None
    """Compare with this: a run, or the dotted name of a function of one observation."""
    margin: NonNegative | None = None
    """Exit with code 4 unless the policy is known to be at most this much worse than that."""
    search: Count | None = None
    """Look ahead on copies of the env, with this many simulations for each action."""
    seed: Natural = 0
    """Chooses the episodes, which are never those of training."""
    greedy: bool | None = None
    """false draws from the policy. By default, the run's eval.greedy."""
    epsilon: Fraction | None = None
    """The chance of a random action. By default, the run's eval.epsilon."""
    max_episode_steps: Count | None = None
    """The cap for an env with no step limit. By default, the run's eval.max_episode_steps."""
    env_id: str | None = Field(default=None, alias="env.id")
    """Another env with the same spaces. By default, the run's."""
    env_kwargs: Annotated[dict[str, Any], BeforeValidator(from_yaml)] = Field(
        default={}, alias="env.kwargs"
    )
    """Laid over the run's, as in 'env.kwargs={goal: left}'."""
    opponent: str | None = None
    """Who has a game's other seats: random, or a run. By default, the run's eval.opponent."""
    dataset: str | None = None
    """Estimate the return from this log, with no env."""
    video: OutputPath | None = None
    """Film one more episode, as .gif or .mp4."""
    record: OutputPath | None = None
    """Save the episodes as a .npz data set."""
    device: str = "cpu"
    """cpu, cuda, cuda:N or auto."""


def evaluate(arguments: EvaluateArguments) -> None:
    require_suffix("video", arguments.video, ".gif", ".mp4")
    require_suffix("record", arguments.record, ".npz")
    if arguments.margin is not None and not arguments.baseline:
        raise UserError("margin= needs baseline=, the policy that it is a margin from.")
    with using_threads(1), ExitStack() as resources:
        policy = load(arguments.run, str(choose_device(arguments.device)))
        if arguments.search and (arguments.dataset or arguments.video or arguments.record):
            raise UserError("search= cannot go with dataset=, video= or record=. Drop one of them.")
        player = Search(policy, arguments.search, arguments.seed) if arguments.search else policy
        if arguments.baseline:
            _compare(arguments, policy, contender(player, "search"), resources)
        elif arguments.search:
            _score_a_search(arguments, policy, contender(player, "search"), resources)
        elif arguments.dataset:
            greedy = is_greedy(policy) if arguments.greedy is None else arguments.greedy
            found = estimate(policy, arguments.dataset, greedy=greedy)
            print(json.dumps(found), *sentences(found), sep="\n")
        else:
            _score(arguments, policy, resources)


def _score(arguments: EvaluateArguments, policy: Policy, resources: ExitStack) -> None:
    config, recipe = _env_of(arguments, policy, resources)
    agent, seed = policy._agent, derive_seed(arguments.seed, "evaluate command")
    evaluator = build_evaluator(config, recipe, agent, f"run={arguments.run}")
    resources.callback(evaluator.close)
    if arguments.video:
        film_episode(evaluator, agent, seed, config.eval.greedy).save(arguments.video)
        print(f"Wrote {arguments.video}.")
    if arguments.record:
        write_npz(record(evaluator.playing(agent, seed), *evaluator.specs), arguments.record)
        print(f"Wrote {arguments.record}.")
    score = evaluator.score() if arguments.record else evaluator(agent, seed)
    for finding in evaluator.findings() + recipe.shared.faults.findings():
        log.warning(finding)
    print(json.dumps(score))


def _score_a_search(
    arguments: EvaluateArguments, policy: Policy, searcher: Contender, resources: ExitStack
) -> None:
    side = playing_side(searcher, "search", *_env_of(arguments, policy, resources), resources)
    print(json.dumps(side.evaluator(side.subject, derive_seed(arguments.seed, "evaluate command"))))


def _compare(
    arguments: EvaluateArguments, policy: Policy, player: Contender, resources: ExitStack
) -> None:
    """The figures go to the standard output as one line, and the words to the standard error."""
    if arguments.video or arguments.record:
        raise UserError("baseline= neither films nor records. Use a command for each.")
    if arguments.episodes and (arguments.dataset or arguments.episodes < 2):
        raise UserError("A comparison takes episodes= from 2 up, and none with a dataset.")
    baseline = contender(arguments.baseline, "baseline")
    settings = arguments.seed, arguments.margin, arguments.greedy
    if arguments.dataset:
        found = on_a_log(policy, baseline, arguments.dataset, None, *settings)
    else:
        config, recipe = _env_of(arguments, policy, resources)
        found = by_playing(player, baseline, config, recipe, arguments.episodes, *settings)
    print(json.dumps(found), flush=True)
    print(*found["notes"], found["sentence"], sep="\n", file=sys.stderr)
    if not found.get("good_enough", True):
        raise SystemExit(NOT_GOOD_ENOUGH)


def _env_of(
    arguments: EvaluateArguments, policy: Policy, resources: ExitStack
) -> tuple[Config, EnvRecipe]:
    values = deepcopy(config_of(policy))
    keys = {"episodes", "greedy", "epsilon", "max_episode_steps", "opponent"}
    values["eval"] |= {"episodes": _EPISODES} | arguments.model_dump(
        include=keys, exclude_none=True
    )
    if arguments.env_id and arguments.env_id != values["env"]["id"]:
        values["env"] |= {"id": arguments.env_id, "action_mask": "auto"}
    values["eval"]["env_kwargs"] = values["eval"].get("env_kwargs", {}) | arguments.env_kwargs
    if "parts" in policy._agent.blueprint and not (arguments.env_id or arguments.env_kwargs):
        log.warning(
            "A composed policy plays its first part's env. env.id= or env.kwargs= names another."
        )
    config = validate_section(Config, values)
    recipe = build_recipe(config)
    if recipe is None:
        raise UserError(f"run={arguments.run} learned with no env. Give env.id= or dataset=.")
    resources.callback(recipe.shared.close)
    return config, recipe


if __name__ == "__main__":
    run_command(EvaluateArguments, evaluate)
