"""Whether a policy is better than a baseline."""

import math
import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from softq_torch.config.schema import Config
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.evaluation.comparison import compare_by_playing
from softq_torch.evaluation.log_comparison import compare_on_a_log
from softq_torch.evaluation.verdicts import Comparison
from softq_torch.launch.contenders import logged_side, playing_side
from softq_torch.launch.devices import using_threads
from softq_torch.launch.given_envs import open_given_env
from softq_torch.launch.isolation import isolated
from softq_torch.launch.players import Contender, config_of, contender
from softq_torch.policies.estimating import format_of
from softq_torch.policies.policy import Policy
from softq_torch.support.global_streams import derive_seed


def compare(
    policy: Any,
    baseline: Any,
    env: Any = None,
    dataset: str | os.PathLike[str] | None = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    margin: float | None = None,
    greedy: bool | None = None,
    dataset_format: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Play both on the same episodes, or estimate their difference from a log.

    Args:
        policy: From `fit` or `load`, a run's folder or checkpoint, or a function from one
            observation to an action. A function may also take `mask` and, in a game, `agent`.
        baseline: Likewise.
        env: As `fit` takes it. It gets the wrappers of the policy's run. By default, the run's own.
        dataset: A log, in place of an env. A policy that learned from it is trained again without
            each fifth of it, so that every episode can be scored.
        episodes: How many each of them plays. By default they play until the verdict is known, or
            for up to 1,600 episodes or 500,000 steps.
        seed: Chooses the episodes. Two seeds share none, and none is one of training.
        margin: Adds `good_enough`: whether the policy is known to be at most this much worse.
        greedy: `False` draws from the policies. By default, each run's `eval.greedy`.
        dataset_format: The keys of `dataset_format`. By default, those of the policy's run.

    Returns:
        The `mean` and the `baseline_mean` of an episode's return; their `difference`, with the
        `low` and `high` ends of its 95% interval; the `episodes`; a `verdict`, which is `better`,
        `worse` or `not known`; `info`, with the same for the sum of each number in an episode's
        `info`; `episodes_needed`, if more would tell; a `sentence` that says it all; and `notes`.
    """
    if env is not None and dataset is not None:
        raise UserError("compare takes env= or dataset=, and was given both. Drop one.")
    if episodes is not None and (dataset or not isinstance(episodes, Integral) or episodes < 2):
        raise UserError(f"episodes={episodes!r}: give a whole number from 2 up, and no dataset.")
    if margin is not None and not (isinstance(margin, Real) and 0 <= margin < math.inf):
        raise UserError(f"margin={margin!r}: give a number from 0 up, in the return's units.")
    with isolated(), using_threads(1), ExitStack() as resources:
        pair = contender(policy, "policy"), contender(baseline, "baseline")
        if dataset is not None:
            return on_a_log(*pair, dataset, dataset_format, seed, margin, greedy)
        of_a_run = config_of(pair[0]) or config_of(pair[1])
        config, recipe, notes = open_given_env(env, of_a_run, "compare", resources)
        found = by_playing(*pair, config, recipe, episodes and int(episodes), seed, margin, greedy)
        return found | {"notes": notes + found["notes"]}


def by_playing(
    policy: Contender,
    baseline: Contender,
    config: Config,
    recipe: EnvRecipe,
    episodes: int | None,
    seed: int,
    margin: float | None,
    greedy: bool | None,
) -> Comparison:
    recipe = replace(recipe, sums_info=True)
    with ExitStack() as resources:
        ours = playing_side(policy, "policy", config, recipe, resources, None, greedy)
        theirs = playing_side(baseline, "baseline", config, recipe, resources, ours, greedy)
        found = compare_by_playing(ours, theirs, derive_seed(seed, "compare"), episodes, margin)
    assert found is not None
    return found | {"notes": found["notes"] + recipe.shared.faults.findings()}


def on_a_log(
    policy: Contender,
    baseline: Contender,
    dataset: str | os.PathLike[str],
    dataset_format: Mapping[str, Any] | None,
    seed: int,
    margin: float | None,
    greedy: bool | None,
) -> Comparison:
    pair = policy, baseline
    agent = next((own._agent for own in pair if isinstance(own, Policy)), None)
    log_format = format_of(pair, dataset_format)
    ours, theirs = (logged_side(own, agent, dataset, log_format, greedy) for own in pair)
    return compare_on_a_log(ours, theirs, derive_seed(seed, "folds"), margin)
