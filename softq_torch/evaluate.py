"""python -m softq_torch.evaluate run=RUN_DIR episodes=20"""

import json
import logging
from contextlib import ExitStack
from typing import Annotated, Any

from annotated_types import Le
from pydantic import BeforeValidator, Field

from softq_torch.config.schema import MOST_EPISODES, Config
from softq_torch.config.validation import validate_section
from softq_torch.errors import UserError
from softq_torch.launch.arguments import (
    Arguments,
    OutputPath,
    from_yaml,
    require_suffix,
    run_command,
)
from softq_torch.launch.devices import choose_device, using_threads
from softq_torch.launch.envs import build_evaluator, build_recipe
from softq_torch.logs.npz import write_npz
from softq_torch.logs.recording import record
from softq_torch.logs.verdict import sentences
from softq_torch.policies.estimating import estimate
from softq_torch.policies.policy import restore_agent
from softq_torch.runs.checkpoints import load, read_checkpoint
from softq_torch.runs.randomness import derive_seed
from softq_torch.runs.video import film_episode
from softq_torch.support.ranges import Count, Fraction, Natural

log = logging.getLogger("softq_torch.evaluate")


class EvaluateArguments(Arguments):
    """Score a trained policy: python -m softq_torch.evaluate run=RUN_DIR episodes=20"""

    run: str
    """A run's folder, or a checkpoint file."""
    episodes: Annotated[Count, Le(MOST_EPISODES)] = 20
    """Whole episodes to play."""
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
    if arguments.dataset:
        with using_threads(1):
            policy = load(arguments.run, str(choose_device(arguments.device)))
            greedy = (
                policy._origin["config"]["eval"]["greedy"]
                if arguments.greedy is None
                else arguments.greedy
            )
            found = estimate(policy, arguments.dataset, greedy=greedy)
        print(json.dumps(found), *sentences(found), sep="\n")
        return
    checkpoint = read_checkpoint(arguments.run)
    values = checkpoint["config"]
    values["eval"] |= arguments.model_dump(
        include={*values["eval"], "opponent"} - {"video", "env_kwargs"}, exclude_none=True
    )
    if arguments.env_id and arguments.env_id != values["env"]["id"]:
        values["env"] |= {"id": arguments.env_id, "action_mask": "auto"}
    values["eval"]["env_kwargs"] = values["eval"].get("env_kwargs", {}) | arguments.env_kwargs
    if "parts" in checkpoint["policy"]["blueprint"] and not (
        arguments.env_id or arguments.env_kwargs
    ):
        log.warning(
            "A composed policy plays its first part's env. env.id= or env.kwargs= names another."
        )
    config = validate_section(Config, values)
    recipe = build_recipe(config)
    if recipe is None:
        raise UserError(f"run={arguments.run} learned with no env. Give env.id= or dataset=.")
    agent = restore_agent(checkpoint["policy"]).to(choose_device(arguments.device))
    seed = derive_seed(arguments.seed, "evaluate command")

    with ExitStack() as resources:
        resources.enter_context(using_threads(1))
        resources.callback(recipe.commons.close)
        evaluator = build_evaluator(config, recipe, agent, f"run={arguments.run}")
        resources.callback(evaluator.close)
        if arguments.video:
            film_episode(evaluator, agent, seed, config.eval.greedy).save(arguments.video)
            print(f"Wrote {arguments.video}.")
        if arguments.record:
            write_npz(record(evaluator.playing(agent, seed), *evaluator.specs), arguments.record)
            print(f"Wrote {arguments.record}.")
        score = evaluator.score() if arguments.record else evaluator(agent, seed)
        for finding in evaluator.findings() + recipe.commons.faults.findings():
            log.warning(finding)
    print(json.dumps(score))


if __name__ == "__main__":
    run_command(EvaluateArguments, evaluate)
