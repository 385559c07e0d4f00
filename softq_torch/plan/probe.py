"""Playing a few steps to see what an env really gives."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
import numpy as np

from softq_torch.envs import fingerprints, labels, masks, normalizers
from softq_torch.envs.facts import EnvFacts
from softq_torch.envs.foreign import NEW_API, explain_old_api, is_stock, layers_of, plain
from softq_torch.envs.games.parallel import has_a_part_for_each_agent
from softq_torch.envs.games.turns import Turns
from softq_torch.envs.goals import has_goals
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.spaces_watch import ActionSpaceWatch
from softq_torch.errors import BadValueError, UserError
from softq_torch.plan.games import kind_of
from softq_torch.plan.identity import name_of_made
from softq_torch.plan.samples import shortest_list, with_codes, with_room
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.leaves import Leaf
from softq_torch.spaces.masks import allowed, fits, opened
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.spaces.seats import Seat
from softq_torch.support.global_streams import seeded_globals

_MOST_STEPS = 20
MOST_ENV_CALLS = 2 * (_MOST_STEPS + 1)


class GameOfTuplesError(UserError):
    """The env gave a reward for each part of its action, so it must be tried again as a game."""


@dataclass
class Play:
    seen: list[Any] = field(default_factory=list)
    legal: list[np.ndarray] = field(default_factory=list)
    checksum: int = 0
    place: masks.Place | None = None
    latest_mask: Any = None
    actions: ActionSpec | None = (
        None  # where the masks are for every whole number, and not for bins
    )


def try_out(env: gym.Env, base: gym.Env, recipe: EnvRecipe, seed: int) -> EnvFacts:
    """``base`` is ``env`` without the recipe's wrappers."""
    name = name_of_made(base, recipe) if recipe.factory else recipe.id
    notices = normalizers.notices(env)
    actions = actions_of(env.action_space, recipe.action_bins, recipe.id)
    spec = ObservationSpec.from_space(
        env.observation_space, frames=recipe.frame_stack, masks=recipe.action_mask != "off"
    )
    first, stated = play(env, recipe, actions, seed), spec.leaves
    actions = first.actions or actions
    try:
        seen = first.seen
        leaves = tuple(
            leaf if leaf.holds else with_codes(_wide_enough(leaf, seen), env, seen)
            for leaf in spec.leaves
        )
        spec = with_room(replace(spec, leaves=leaves), actions, recipe, seen, first.legal)
    except BadValueError as error:
        raise error.located(recipe.id, f"step {len(first.seen) - 1}") from None
    if first.place and first.latest_mask is not None:
        masks.warn_if_ambiguous(first.place, first.latest_mask, actions)
    source, mask_name = first.place or (None, spec.mask_name)
    spec = replace(spec, mask_source=source, mask_name=mask_name)
    game = None
    if isinstance(turns := env.unwrapped, Turns):
        seats = tuple(map(tuple, turns.seats)) if set(turns.seats) != {Seat()} else ()
        spec = replace(spec, agents=tuple(map(str, turns.agents)), seats=seats)
        with seeded_globals(seed):
            game = kind_of(turns, actions, seed, recipe.game_kind)
    stock, replays, keeps_state = all(map(is_stock, layers_of(env))), True, False
    if not stock and recipe.only is None:
        held = fingerprints.of_attributes(env)
        replays = play(env, recipe, actions, seed).checksum == first.checksum
        keeps_state = fingerprints.of_attributes(env) != held
    return EnvFacts(
        specs=(spec, actions),
        name=name,
        notices=notices,
        seed=seed,
        checksum=first.checksum,
        lists_dynamics=hasattr(env.unwrapped, "P"),
        is_stock=stock,
        replays=replays,
        keeps_state=keeps_state,
        may_have_clock=any(_may_count_steps(leaf, seen) for leaf in leaves if not leaf.holds),
        widened=[
            new.name for new, old in zip(leaves, stated, strict=True) if new.dtype != old.dtype
        ],
        game=game,
        has_goals=has_goals(env),
        is_of_tuples=recipe.is_of_tuples,
        action_names=labels.action_names(env),
        observation_names=labels.observation_names(env),
    )


def play(env: gym.Env, recipe: EnvRecipe, actions: ActionSpec, seed: int) -> Play:
    played = Play()
    try:
        with seeded_globals(seed):
            for _ in _calls(env, recipe, actions, seed, played):
                pass
    except BadValueError as error:
        raise error.located(recipe.id, f"step {max(len(played.seen) - 1, 0)}") from None
    return played


def played_beside(
    env: gym.Env, other: gym.Env, recipe: EnvRecipe, actions: ActionSpec, seed: int
) -> int:
    """Return the checksum that :func:`play` gives, with a call of ``other`` after each call."""
    played, others = Play(), _calls(other, recipe, actions, seed + 1, Play())
    with seeded_globals(seed):
        for count, _ in enumerate(_calls(env, recipe, actions, seed, played)):
            with seeded_globals(count):  # to share these does no harm
                next(others, None)
    return played.checksum


def _calls(
    env: gym.Env, recipe: EnvRecipe, actions: ActionSpec, seed: int, played: Play
) -> Iterator[None]:
    """Play at random, and pause before each step."""
    rng, place = np.random.default_rng(seed), masks.named_place(recipe.action_mask)
    watch = ActionSpaceWatch(env)
    try:
        observation, info = first = env.reset(seed=seed)
        if not (isinstance(first, tuple | list) and isinstance(info, Mapping | None)):
            raise BadValueError("an observation alone from reset", NEW_API)
        played.checksum = fingerprints.fingerprint(observation)
        for _ in range(_MOST_STEPS):
            played.seen.append(plain(observation))
            watch.check()
            if place is None and recipe.action_mask == "auto":
                place = masks.find(env, observation, info, actions)
            played.place, legal = place, np.ones(0, bool)
            if place and (given := masks.look_up(place, env, observation, info)) is not None:
                if actions.staged and not fits(given, actions) and fits(given, actions.staged):
                    actions = played.actions = actions.staged
                played.latest_mask, legal = given, allowed(given, actions, place[0] == "method")
                legal = opened(legal[None], actions)[0]
            elif place and place[0] != "info" and len(played.seen) == 1 and not _has(env, place):
                raise UserError(
                    f"env.action_mask={recipe.action_mask}: {recipe.id} has nothing in "
                    f"{masks.describe(place)}. Check the name, or use auto."
                )
            played.legal.append(legal)
            if (
                not len(legal)
                and recipe.actions_pick_rows
                and (rows := shortest_list(env.observation_space, played.seen[-1], actions))
            ):
                legal = np.arange(len(actions)) < rows  # in case the actions number them
            action = actions.at(actions.draw(rng, legal[None])[0][0])
            yield
            observation, reward, terminated, truncated, info = env.step(action)
            if has_a_part_for_each_agent(env) and np.size(plain(reward)) == len(action) > 1:
                raise GameOfTuplesError
            played.checksum = fingerprints.fingerprint([played.checksum, observation, reward])
            if np.any(plain(terminated)) or np.any(plain(truncated)):
                break
    except (TypeError, ValueError) as error:
        explain_old_api(error)
        raise


def _has(env: gym.Env, place: masks.Place) -> bool:
    source, name = place
    in_space = (
        isinstance(env.observation_space, gym.spaces.Dict) and name in env.observation_space.spaces
    )
    return env.has_wrapper_attr(name) if source == "method" else in_space


def _may_count_steps(leaf: Leaf, seen: list[Any]) -> bool:
    with suppress(BadValueError, TypeError, ValueError):  # which collecting reports in its place
        ticks = np.diff(np.array([np.ravel(leaf.pick(own)) for own in seen], float), axis=0)
        return bool((np.abs(ticks - ticks[:1]) < 0.05 * np.abs(ticks[:1])).all(0).any())
    return True


def _wide_enough(leaf: Leaf, seen: list[Any]) -> Leaf:
    """A Box that says uint8 or bool and holds other numbers is stored as float32."""
    if leaf.kind == "categorical":
        return leaf
    with suppress(BadValueError):
        for observation in seen:
            leaf.convert(leaf.pick(observation))
        return leaf
    return replace(leaf, dtype="float32")
