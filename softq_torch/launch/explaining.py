"""A policy as a few rules, and what they keep of its return (VIPER; Bastani et al. 2018).

Each round adds the states that the latest tree visits, so that it learns to recover from its own
mistakes. The tree with the best return is kept, and is scored on other episodes.
"""

import json
import logging
import math
import os
from collections.abc import Mapping
from contextlib import ExitStack, closing
from numbers import Integral
from typing import Any

import numpy as np

from softq_torch.core.policy import SoftQ
from softq_torch.errors import UserError, require_extra
from softq_torch.evaluation.comparison import Side, compare_by_playing
from softq_torch.evaluation.log_comparison import compare_on_a_log
from softq_torch.explaining.explanation import Explanation
from softq_torch.explaining.tree import inputs_of
from softq_torch.launch.contenders import logged_side, playing_side
from softq_torch.launch.devices import using_threads
from softq_torch.launch.given_envs import open_given_env
from softq_torch.launch.isolation import isolated
from softq_torch.launch.players import config_of, contender
from softq_torch.policies.estimating import format_of
from softq_torch.policies.policy import Policy
from softq_torch.policies.rules import Rule
from softq_torch.runs.folder import RunFolder
from softq_torch.spaces.leaves import describe
from softq_torch.spaces.observations import Observations
from softq_torch.support.files import EXPLANATION, RESULT_VERSION
from softq_torch.support.global_streams import derive_seed

log = logging.getLogger(__name__)

_ROUNDS, _STEPS_OF_A_ROUND, _STEPS_TO_COMPARE = 6, 4000, 40_000
_MOST_EPISODES, _MOST_LOGGED, _MOST_INPUTS = 1000, 50_000, 1024


def explain(
    policy: Any,
    env: Any = None,
    dataset: str | os.PathLike[str] | None = None,
    max_leaves: int = 8,
    seed: int = 0,
    *,
    dataset_format: Mapping[str, Any] | None = None,
) -> Explanation:
    """Return a small decision tree that acts as the greedy policy does, as far as it can.

    It needs the `explain` extra. If the policy is of a run's folder, the tree is also written
    there, as `explanation.json`, and the report draws it.

    Args:
        policy: From `fit` or `load`, or a run's folder or checkpoint.
        env: As `compare` takes it. The tree also learns from the states that it visits itself.
        dataset: A log, in place of an env. The tree learns from its states.
        max_leaves: The most rules that the tree has.
        seed: Chooses the episodes.
        dataset_format: The keys of `dataset_format`. By default, those of the policy's run.
    """
    require_extra("sklearn", "explain", "explain")
    if env is not None and dataset is not None:
        raise UserError("explain takes env= or dataset=, and was given both. Drop one.")
    if not isinstance(max_leaves, Integral) or max_leaves < 2:
        raise UserError(f"max_leaves={max_leaves!r}: give a whole number from 2 up.")
    with isolated(), using_threads(1), ExitStack() as resources:
        if not isinstance(policy := contender(policy, "policy"), Policy):
            raise UserError("explain takes a trained policy, such as load(run), and no function.")
        _require_named_inputs(policy._agent)
        if dataset is None:
            found = _in_an_env(policy, env, int(max_leaves), seed, resources)
        else:
            found = _on_a_log(policy, dataset, dataset_format, int(max_leaves), seed)
        found._weigh(np.random.default_rng(derive_seed(seed, "importance")))
    if policy._folder:
        stored = {"format_version": RESULT_VERSION, "step": policy._origin["steps"]}
        try:
            RunFolder(policy._folder).write_text(EXPLANATION, json.dumps(stored | found._stored()))
        except UserError as error:
            log.warning(f"The report will not show this tree. {error}")
    return found


def _require_named_inputs(agent: SoftQ) -> None:
    spec = agent.observations
    obstacles = [f"reads {describe(x)}" for x in spec.leaves if x.group or x.kind == "image"]
    obstacles += ["has a memory"] * bool(agent.state_size or spec.frames > 1)
    obstacles += ["plays a game"] * bool(spec.agents)
    count = sum(math.prod(leaf.shape) for leaf in spec.leaves)
    obstacles += [f"has {count:,} inputs"] * (count > _MOST_INPUTS)
    if obstacles:
        raise UserError(
            f"A tree reads up to {_MOST_INPUTS:,} numbers of one observation, and this policy "
            f"{obstacles[0]}. Explain one that was trained on a few named inputs."
        )


def _in_an_env(
    policy: Policy, env: Any, max_leaves: int, seed: int, resources: ExitStack
) -> Explanation:
    """VIPER (Bastani et al. 2018): each round adds the states that the latest tree visits."""
    config, recipe, _ = open_given_env(env, config_of(policy), "explain", resources)
    teacher = playing_side(policy, "policy", config, recipe, resources, greedy=True)
    pupil = playing_side(policy, "policy", config, recipe, resources, teacher, greedy=True)
    evaluator, agent = pupil.evaluator, policy._agent
    inputs = inputs_of(agent.observations, evaluator.observation_names or _stored_names(policy))
    trial_seed, side = derive_seed(seed, "trees"), teacher
    visited: list[Observations] = []
    trees: list[tuple[float, Explanation]] = []
    for number in range(_ROUNDS):
        states, episodes = _visit(side, derive_seed(seed, "states", number))
        visited += states
        joined = {name: np.concatenate([own[name] for own in visited]) for name in visited[0]}
        tree = Explanation(agent, joined, inputs, evaluator.action_names, max_leaves)
        side = pupil._replace(subject=Rule(tree.act, "The tree"))
        if not number:
            count = episodes
        evaluator.start_afresh()
        trees.append((_mean(side, trial_seed, count), tree))
    best = max(reversed(trees), key=lambda pair: pair[0])[1]
    side, seed = pupil._replace(subject=Rule(best.act, "The tree")), derive_seed(seed, "kept")
    count = min(max(count * _STEPS_TO_COMPARE // (2 * _STEPS_OF_A_ROUND), 5), _MOST_EPISODES)
    found = compare_by_playing(side, teacher, seed, count)
    assert found is not None
    evaluator.start_afresh()
    at_random = _mean(pupil._replace(subject=None), seed, count)
    gain = found["baseline_mean"] - at_random
    best.comparison, best.kept = found, 1 + found["difference"] / gain if gain > 0 else None
    return best


def _visit(side: Side, seed: int) -> tuple[list[Observations], int]:
    """Return the states of a round's whole episodes, and their number."""
    states: list[Observations] = []
    steps = episodes = 0
    while steps < _STEPS_OF_A_ROUND and episodes < _MOST_EPISODES:
        count = min(
            max((_STEPS_OF_A_ROUND - steps) * episodes // max(steps, 1), 1), 4 * episodes + 1
        )
        with closing(side.evaluator.playing(side.subject, seed + episodes, episodes=count)) as own:
            states += ({k: x[step.valid] for k, x in step.observations.items()} for step in own)
        steps, episodes = steps + side.evaluator.steps, episodes + count
    return states, episodes


def _mean(side: Side, seed: int, count: int) -> float:
    return float(np.mean([episode.total for episode in side.play(seed, count) or ()]))


def _on_a_log(
    policy: Policy,
    dataset: str | os.PathLike[str],
    dataset_format: Mapping[str, Any] | None,
    max_leaves: int,
    seed: int,
) -> Explanation:
    theirs = logged_side(policy, None, dataset, format_of([policy], dataset_format), greedy=True)
    data, agent, held_out = theirs.log.data, policy._agent, theirs.held_out
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(data.steps["valid"]))
    states = {name: values[rows[:_MOST_LOGGED]] for name, values in data.observations.items()}
    inputs = inputs_of(agent.observations, theirs.log.input_names or _stored_names(policy))
    tree = Explanation(agent, states, inputs, (), max_leaves)
    scored = (
        held_out if held_out is not None and held_out.any() else np.ones(data.episode_count, bool)
    )
    ours = theirs._replace(subject=Rule(tree.act, "The tree"))
    tree.comparison = compare_on_a_log(ours, theirs, seed, None, scored)
    return tree


def _stored_names(policy: Policy) -> list[str]:
    return list(policy._origin.get("input_ranges", ()))
