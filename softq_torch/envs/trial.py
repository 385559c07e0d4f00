"""Playing a few steps to see what an env really gives."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from softq_torch.envs import fingerprints, masks, normalizers
from softq_torch.envs.codes import with_codes
from softq_torch.envs.foreign import NEW_API, explain_old_api, is_stock, layers_of, plain
from softq_torch.envs.games.traits import Traits, traits_of
from softq_torch.envs.games.turns import Turns
from softq_torch.envs.identity import name_of_made
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.spaces_watch import ActionSpaceWatch
from softq_torch.envs.things import shortest_list, with_room
from softq_torch.errors import BadValueError, UserError
from softq_torch.spaces.action_spaces import actions_of
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.leaves import Leaf
from softq_torch.spaces.masks import allowed, fits, require_a_legal_action
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.support.global_streams import seeded_globals

Specs = tuple[ObservationSpec, ActionSpec]

_MOST_STEPS = 20
MOST_ENV_CALLS = 2 * (_MOST_STEPS + 1)


class Inspection(NamedTuple):
    specs: Specs  # the spaces, where the masks come from, and the dtypes that the values need
    name: str
    notices: list[str]
    seed: int
    checksum: int  # of the steps that were played with that seed
    lists_dynamics: bool
    is_stock: bool  # of a suite whose episodes are known to depend on their seeds alone
    replays: bool  # the same seed and actions gave the same steps again
    keeps_state: bool  # and yet its attributes were not the same afterwards
    shares_state: bool = False  # with other copies in its process
    game: Traits | None = None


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


def try_out(env: gym.Env, base: gym.Env, recipe: EnvRecipe, seed: int) -> Inspection:
    """``base`` is ``env`` without the recipe's wrappers."""
    name = name_of_made(base, recipe) if recipe.factory else recipe.id
    notices = normalizers.notices(env)
    actions = actions_of(env.action_space, recipe.action_bins, recipe.id)
    spec = ObservationSpec.from_space(
        env.observation_space, frames=recipe.frame_stack, masks=recipe.action_mask != "off"
    )
    first = play(env, recipe, actions, seed)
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
        spec = replace(spec, agents=tuple(map(str, turns.agents)))
        with seeded_globals(seed):
            game = traits_of(turns, actions, seed)
    stock, replays, keeps_state = all(map(is_stock, layers_of(env))), True, False
    if not stock and recipe.only is None:
        held = fingerprints.of_attributes(env)
        replays = play(env, recipe, actions, seed).checksum == first.checksum
        keeps_state = fingerprints.of_attributes(env) != held
    return Inspection(
        specs=(spec, actions),
        name=name,
        notices=notices,
        seed=seed,
        checksum=first.checksum,
        lists_dynamics=hasattr(env.unwrapped, "P"),
        is_stock=stock,
        replays=replays,
        keeps_state=keeps_state,
        game=game,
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
                require_a_legal_action(legal[None], np.array([False]), actions)
            elif place and place[0] != "info" and len(played.seen) == 1 and not _has(env, place):
                raise UserError(
                    f"env.action_mask={recipe.action_mask}: {recipe.id} has nothing in "
                    f"{masks.describe(place)}. Check the name, or use auto."
                )
            played.legal.append(legal)
            if not len(legal) and (
                rows := shortest_list(env.observation_space, played.seen[-1], actions)
            ):
                legal = np.arange(len(actions)) < rows  # in case the actions number them
            action = actions.at(actions.draw(rng, legal[None])[0][0])
            yield
            observation, reward, terminated, truncated, info = env.step(action)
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


def _wide_enough(leaf: Leaf, seen: list[Any]) -> Leaf:
    """A Box that says uint8 or bool and holds other numbers is stored as float32."""
    if leaf.kind == "categorical":
        return leaf
    with suppress(BadValueError):
        for observation in seen:
            leaf.convert(leaf.pick(observation))
        return leaf
    return replace(leaf, dtype="float32")
