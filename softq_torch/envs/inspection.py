"""Playing a few steps to see what an env really gives."""

from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from softq_torch.envs import masks
from softq_torch.envs.codes import with_codes
from softq_torch.envs.foreign import NEW_API, explain_old_api
from softq_torch.envs.reader import as_reward
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import BadValueError, UserError
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.masks import allowed, require_a_legal_action
from softq_torch.spaces.observations import Leaf, ObservationSpec

Specs = tuple[ObservationSpec, ActionSpec]

_MOST_STEPS = 20


class Inspection(NamedTuple):
    specs: Specs  # the spaces, where the masks come from, and the dtypes that the values need
    rewards: list[float]  # of the steps that were played


def inspect_env(recipe: EnvRecipe) -> Inspection:
    with closing(recipe.make()) as env:
        actions = actions_of(env.action_space, recipe.action_bins, recipe.id)
        spec = ObservationSpec.from_space(
            env.observation_space, frames=recipe.frame_stack, masks=recipe.action_mask != "off"
        )
        seen: list[Any] = []
        rewards: list[float] = []
        try:
            place = _play(env, recipe, actions, seen, rewards)
            leaves = tuple(with_codes(_wide_enough(leaf, seen), env, seen) for leaf in spec.leaves)
        except BadValueError as error:
            raise error.located(recipe.id, f"step {max(len(seen) - 1, 0)}") from None
    source, name = place or (None, spec.mask_name)
    spec = replace(spec, leaves=leaves, mask_source=source, mask_name=name)
    return Inspection((spec, actions), rewards)


def _play(
    env: gym.Env, recipe: EnvRecipe, actions: ActionSpec, seen: list[Any], rewards: list[float]
) -> masks.Place | None:
    rng, place = np.random.default_rng(0), masks.named_place(recipe.action_mask)
    latest = None
    try:
        observation, info = first = env.reset(seed=0)
        if not (isinstance(first, tuple | list) and isinstance(info, Mapping | None)):
            raise BadValueError("an observation alone from reset", NEW_API)
        for _ in range(_MOST_STEPS):
            seen.append(observation)
            if place is None and recipe.action_mask == "auto":
                place = masks.find(env, observation, info, actions)
            legal = np.ones(len(actions), bool)
            if place and (given := masks.look_up(place, env, observation, info)) is not None:
                latest, legal = given, allowed(given, actions, place[0] == "method")
                require_a_legal_action(legal[None], np.array([False]), actions)
            elif place and place[0] != "info" and len(seen) == 1 and not _has(env, place):
                raise UserError(
                    f"env.action_mask={recipe.action_mask}: {recipe.id} has nothing in "
                    f"{masks.describe(place)}. Check the name, or use auto."
                )
            rows = np.split(legal, actions.row_starts[1:])
            action = actions.at(
                np.reshape([rng.choice(np.flatnonzero(row)) for row in rows], actions.index_shape)
            )
            observation, reward, terminated, truncated, info = env.step(action)
            with suppress(BadValueError):  # training reports it, with the env and the step
                rewards.append(as_reward(reward))
            if np.any(terminated) or np.any(truncated):
                break
    except (TypeError, ValueError) as error:
        explain_old_api(error)
        raise
    if place and latest is not None:
        masks.warn_if_ambiguous(place, latest, actions)
    return place


def _has(env: gym.Env, place: masks.Place) -> bool:
    source, name = place
    in_space = (
        isinstance(env.observation_space, gym.spaces.Dict) and name in env.observation_space.spaces
    )
    return env.has_wrapper_attr(name) if source == "method" else in_space


def _wide_enough(leaf: Leaf, seen: list[Any]) -> Leaf:
    """A Box that says uint8 or bool and holds other numbers is stored as float32."""
    if leaf.kind == "categorical":
        return leaf
    with suppress(BadValueError):
        for observation in seen:
            leaf.convert(leaf.pick(observation))
        return leaf
    return replace(leaf, dtype="float32")
