"""From a policy, a run or a function, to what an evaluation or a log can score."""

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from softq_torch.config.schema import Config
from softq_torch.core.policy import SoftQ
from softq_torch.datasets.table import LogFormat
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.evaluation.comparison import Side
from softq_torch.evaluation.log_comparison import LoggedSide
from softq_torch.launch.envs import build_evaluator
from softq_torch.launch.players import Contender, config_of, is_greedy
from softq_torch.policies.estimating import open_log
from softq_torch.policies.policy import Policy
from softq_torch.policies.rules import Rule


def playing_side(
    own: Contender,
    key: str,
    config: Config,
    recipe: EnvRecipe,
    resources: ExitStack,
    after: Side | None = None,
    greedy: bool | None = None,
) -> Side:
    """Give it copies of its own, which a policy reads as it did in its run."""
    names = "frame_stack", "action_bins"
    reading = {
        name: value for name, value in config_of(own).get("env", {}).items() if name in names
    }
    changes = {"greedy": is_greedy(own) if greedy is None else greedy, "video": False}
    config = config.model_copy(update={"eval": config.eval.model_copy(update=changes)})
    first = after and after.evaluator.recipe.first_index + after.evaluator.recipe.num_envs + 1
    if isinstance(own, Rule) and own.guide:  # it copies the env, which must be in this process
        recipe = replace(recipe, vectorization="sync", asynchronous=False, timeout_seconds=None)
    subject = own._agent if isinstance(own, Policy) else own
    agent = subject if isinstance(subject, SoftQ) else None
    evaluator = build_evaluator(config, replace(recipe, **reading), agent, f"The {key}", first)
    evaluator.budget = None
    resources.callback(evaluator.close)
    return Side(evaluator, subject)


def logged_side(
    own: Contender,
    other: SoftQ | None,
    dataset: str | os.PathLike[str],
    log_format: LogFormat,
    greedy: bool | None = None,
) -> LoggedSide:
    """A rule is shown the log as the ``other`` side's agent reads it."""
    subject = own._agent if isinstance(own, Policy) else own
    log = open_log(dataset, log_format, subject if isinstance(own, Policy) else other)
    greedy = is_greedy(own) if greedy is None else greedy
    return LoggedSide(subject, log, greedy, partial(_refitted, own, log))


def _refitted(policy: Any, log: Any, without: np.ndarray) -> SoftQ:
    # Only cross-fitting needs a learner, which takes time to import.
    from softq_torch.launch.refitting import refitted

    return refitted(policy, log, without)
