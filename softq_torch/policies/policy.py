"""A trained policy, for use outside the trainer."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from softq_torch.agent.acting import Actor, on_the_host, shown
from softq_torch.agent.building import build_q_function
from softq_torch.behaviors.playing import play
from softq_torch.behaviors.sampling import softmax
from softq_torch.core.policy import SoftQ
from softq_torch.envs.foreign import plain
from softq_torch.errors import UserError
from softq_torch.programs.program import Mode
from softq_torch.spaces import words
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.leaves import Leaf, describe
from softq_torch.spaces.masks import allowed
from softq_torch.spaces.observations import AGENT, MASK, SEEN, Observations
from softq_torch.spaces.ranges import outside
from softq_torch.spaces.seats import ALIKE, Seat
from softq_torch.support import storage
from softq_torch.support.files import expand_home
from softq_torch.support.transfer import upload
from softq_torch.support.turns import between_turns


class Policy:
    """What :func:`softq_torch.load` returns.

    A method takes an observation as the env gives it, and optionally a ``mask`` of the legal
    actions in any form that training takes. A mask in the observation serves as well.
    A game's policy also needs the ``agent`` whose turn it is, by the game's name for it.

    A policy with a memory remembers what it was given to ``act`` on, and what it chose, until
    :meth:`reset`. The other methods read that memory and leave it as it is.
    """

    def __init__(
        self, agent: SoftQ, seed: int | None = None, origin: Mapping[str, Any] | None = None
    ) -> None:
        self._agent, self._origin = agent, origin or {}
        self._folder: Path | None = None  # of the run that it was loaded from
        self._rng = np.random.default_rng(seed)
        self._expects_masks = agent.observations.mask_source is not None
        self._actor: Actor | None = None  # of the episodes in progress

    def reset(self, envs: Any = None) -> None:
        """Start an episode. After ``act_batch``, ``envs`` can choose which: booleans or indices."""
        if envs is None:
            self._actor = None
        elif self._actor and np.size(envs):
            self._actor.forget(np.asarray(envs))

    @property
    def greedy(self) -> bool:
        """What ``act`` does unless told. It is false where only draws keep to the limits."""
        return not self._agent.needs_draws

    def act(self, obs: Any, greedy: bool | None = None, mask: Any = None, agent: Any = None) -> Any:
        """Return the policy's most likely action, or a draw from it, as the env takes it."""
        batch = self._one(obs, mask, agent)
        if MASK in batch and not batch[MASK].any():
            warnings.warn(
                "The mask allows no action, so the one returned is illegal.", stacklevel=2
            )
        return self._seat(agent).own_action(self._actions(batch).at(self._choose(batch, greedy)[0]))

    def act_batch(
        self, observations: Any, greedy: bool | None = None, mask: Any = None, agent: Any = None
    ) -> Any:
        """Return an action for each of a list of observations, or for a vector env's batch.

        A list gives Dict or Tuple actions as a list, and a batch gives them as a vector env takes
        them. For a game, give a list, and as ``agent`` one name or a list of them.
        """
        spec = self._agent.observations
        if not (spec.agents or isinstance(observations, list)):
            rows = [self._arrays(*row) for row in self._rows(observations, mask)]
            actions, numbers = self._choose_for_each(rows, greedy)
            return actions.batch(numbers)
        observations = list(observations)
        masks = [None] * len(observations) if mask is None else mask
        agents = agent if isinstance(agent, list) else [agent] * len(observations)
        rows = [self._one(*each) for each in zip(observations, masks, agents, strict=True)]
        actions, numbers = self._choose_for_each(rows, greedy)
        if not (actions.form or spec.seats):
            return actions.batch(numbers)
        pairs = zip(agents, numbers, strict=True)
        return _Actions(self._seat(name).own_action(actions.at(own)) for name, own in pairs)

    def q_values(self, obs: Any, mask: Any = None, agent: Any = None) -> np.ndarray:
        """Return Q ``[A]`` in the env's reward units. An illegal action's entry means nothing.

        Past 4,096 combinations it has a row for each stage or dimension, along the greedy action,
        whose Q is the sum of its entries.
        """
        return self._shown(self._one(obs, mask, agent))[0][0].cpu().numpy()

    def probabilities(self, obs: Any, mask: Any = None, agent: Any = None) -> np.ndarray:
        """Return the Boltzmann policy, ``[A]``. Past 4,096 combinations, in those rows."""
        return softmax(on_the_host(self._shown(self._one(obs, mask, agent))[1]))[0]

    @property
    def input_ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and the highest value of each input in its run's training, by name."""
        if "input_ranges" not in self._origin:
            raise UserError(
                "This policy has no input ranges, since it is composed or an earlier release began "
                "its run. A new run stores them, and can start from it with init_from."
            )
        return {name: (low, high) for name, (low, high) in self._origin["input_ranges"].items()}

    def outside(self, obs: Any, agent: Any = None) -> dict[str, float]:
        """Return the inputs that are beyond ``input_ranges``, with their values."""
        expects_masks, self._expects_masks = self._expects_masks, False
        try:
            return outside(self._agent.observations, self.input_ranges, self._one(obs, None, agent))
        finally:
            self._expects_masks = expects_masks

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that :func:`softq_torch.load`, the commands and ``init_from`` take."""
        path = expand_home(path)
        if path.is_file() and "training" in _content_or_nothing(path):
            raise UserError(f"{path} is what a run resumes from. Save under another name.")
        with suppress(OSError):  # the write will say why
            path.parent.mkdir(parents=True, exist_ok=True)
        storage.save({**self._origin, "policy": store_agent(self._agent)}, path)

    def __repr__(self) -> str:
        agent, config = self._agent, self._origin.get("config")
        count = math.prod(agent.actions.sizes)
        parts = [
            *(describe(leaf) for leaf in agent.observations.leaves),
            f"{count} {'masked ' * bool(agent.observations.mask_source)}actions",
            *["a memory"] * bool(agent.state_size),
            f"{sum(p.numel() for p in agent.parameters()):,} weights on {agent.device}",
            f"tau={agent.tau.item():.3g}",
        ]
        if others := agent.blueprint.get("parts"):
            parts.insert(0, f"the '{agent.blueprint['mode']}' of {len(others)} policies")
        elif config:
            task = config["env"]["id"] or config["dataset"]
            parts.insert(0, f"{task} after {self._origin['steps']:,} steps")
        return f"Policy({', '.join(parts)})"

    @torch.inference_mode()
    def _shown(self, batch: Observations) -> tuple[torch.Tensor, torch.Tensor]:
        tensors = upload(batch | self._memory(1), self._agent.device)
        return shown(self._agent, tensors)

    def _choose_for_each(
        self, rows: list[Observations], greedy: bool | None
    ) -> tuple[ActionSpec, np.ndarray]:
        if not rows:
            return self._agent.actions, np.zeros((0, *self._agent.actions.index_shape), int)
        if any(MASK in row for row in rows):
            rows = [{MASK: np.ones((1, len(self._actions(row))), bool)} | row for row in rows]
        if any(row[name].shape != rows[0][name].shape for row in rows for name in row):
            if self._agent.state_size:
                raise ValueError("A policy with a memory needs a batch of tables of one size.")
            numbers = np.concatenate([self._choose(row, greedy) for row in rows])
            return max(map(self._actions, rows), key=len), numbers
        batch = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
        return self._actions(batch), self._choose(batch, greedy)

    def _choose(self, batch: Observations, greedy: bool | None) -> np.ndarray:
        greedy = self.greedy if greedy is None else greedy
        count = len(next(iter(batch.values())))
        if not self._memory(count):
            self._actor = Actor(self._agent, count, Mode.EAGER)
        assert self._actor is not None
        actions, _ = play(self._actor, batch, self._rng, greedy)
        self._actor.advance(actions)
        return actions

    def _actions(self, batch: Observations) -> ActionSpec:
        """There are more where they number a table that has more rows than in training."""
        spec, actions = self._agent.observations, self._agent.actions
        if spec.numbered is None:
            return actions
        leaf = spec.groups()[spec.numbered]
        return actions.resized(batch[leaf.name].shape[1 + leaf.row_axis] - leaf.rows)

    def _seat(self, agent: Any) -> Seat:
        spec = self._agent.observations
        return Seat(*spec.seats[spec.agents.index(str(agent))]) if spec.seats else Seat()

    def _memory(self, count: int) -> Observations:
        if self._actor and self._actor.carried and self._actor.count != count:
            raise ValueError(
                f"This policy remembers {self._actor.count} episodes, and was given {count}. "
                "Call policy.reset() first, or load a policy for each use."
            )
        return self._actor.carried if self._actor else {}

    def _one(self, obs: Any, mask: Any, agent: Any = None) -> Observations:
        obs, mask = plain(obs), plain(mask)
        if (names := self._agent.observations.agents) or agent is not None:
            if str(agent) not in names:
                wanted = (
                    f"one of {', '.join(names)}" if names else "left out: this is no game's policy"
                )
                raise ValueError(f"agent={agent!r} says whose turn it is, and must be {wanted}.")
            mask = obs.get(MASK) if mask is None and isinstance(obs, Mapping) else mask
            seat = self._seat(agent)
            obs = {
                SEEN: obs if seat.view == ALIKE else {seat.view: obs},
                AGENT: names.index(str(agent)),
            }
            parts = [
                x.pick(obs) if _is_in(x, seat) else _blank(x)
                for x in self._agent.observations.leaves
            ]
            return self._arrays(parts, seat.shared_mask(mask), False)
        leaves = self._agent.observations.leaves
        is_of_a_log = any(leaf.words for leaf in leaves)
        if is_of_a_log and isinstance(obs, Mapping):  # by its columns' names, as the file has them
            obs = {words.plain(str(name)): value for name, value in obs.items()} | dict(obs)
        if is_of_a_log and isinstance(obs, list | tuple) and len(obs) == len(leaves):
            parts = list(obs)  # in the order of its columns
        elif isinstance(obs, Mapping) and not leaves[0].path and len(leaves[0].shape) == 1:
            parts = [self._by_name(obs)]
        else:
            parts = [leaf.pick(obs) for leaf in leaves]
        return self._arrays(parts, self._mask_in(obs) if mask is None else mask, mask is None)

    def _by_name(self, obs: Mapping[Any, Any]) -> list[Any]:
        names = list(self._origin.get("input_ranges", ()))
        if not names or not obs.keys() >= set(names):
            named = f", or a dictionary of {', '.join(names):.300}" * bool(names)
            raise ValueError(f"This policy takes one array{named}. It got the keys {list(obs)}.")
        return [obs[name] for name in names]

    def _rows(self, observations: Any, mask: Any) -> Iterator[tuple[Any, Any, bool]]:
        observations, mask = plain(observations), plain(mask)
        columns = [leaf.pick_each(observations) for leaf in self._agent.observations.leaves]
        masks = self._mask_in(observations) if mask is None else mask
        if masks is None:
            masks = [None] * len(columns[0])
        elif isinstance(masks, tuple):  # a batch for each dimension
            masks = list(zip(*masks, strict=True))
        for *parts, own in zip(*columns, masks, strict=True):
            yield parts, own, mask is None

    def _mask_in(self, obs: Any) -> Any:
        spec = self._agent.observations
        in_obs = spec.mask_source == "observation" and isinstance(obs, Mapping)
        return obs.get(spec.mask_name) if in_obs else None

    def _arrays(self, parts: Sequence[Any], mask: Any, mask_in_obs: bool) -> Observations:
        """Return a batch of one."""
        spec, arrays = self._agent.observations, {}
        for leaf, part in zip(spec.leaves, parts, strict=True):
            room = (max(len(part), leaf.rows),) if leaf.holds else None
            arrays[leaf.name] = values = leaf.convert(part, room)[None]
            if not leaf.takes(values.shape[1:]):
                raise ValueError(
                    f"'{leaf.name}' has shape {values.shape[1:]}, but this policy takes "
                    f"{leaf.shape}. Give act one observation and act_batch several, from an env "
                    "with the wrappers of training."
                )
            leaf.require_valid(values)
        if mask is not None:
            if mask_in_obs and spec.frames > 1 and np.ndim(mask) > 1 and len(mask) == spec.frames:
                mask = mask[-1]  # Gymnasium's wrapper stacks it with the rest
            arrays[MASK] = allowed(mask, self._actions(arrays), spec.mask_source == "method")[None]
        elif self._expects_masks:
            self._expects_masks = False
            warnings.warn(
                "This policy was trained with action masks and was given none, so it may choose an "
                "illegal action. Pass mask=.",
                stacklevel=4,
            )
        return arrays


class _Actions(list[Any]):
    """A Dict's key gives that part of every action, as a vector env's batch does."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            return _batched([action[index] for action in self])
        return super().__getitem__(index)


def _batched(parts: list[Any]) -> Any:
    if parts and isinstance(parts[0], dict):
        return {key: _batched([part[key] for part in parts]) for key in parts[0]}
    if parts and isinstance(parts[0], tuple):
        return tuple(_batched(list(own)) for own in zip(*parts, strict=True))
    return np.array(parts)


def _is_in(leaf: Leaf, seat: Seat) -> bool:
    return seat.view == ALIKE or leaf.path[:2] in ((AGENT,), (SEEN, seat.view))


def _blank(leaf: Leaf) -> np.ndarray:
    return np.reshape(leaf.low, leaf.shape) if leaf.kind == "categorical" else np.zeros(leaf.shape)


def _content_or_nothing(path: Path) -> dict[str, Any]:
    try:
        return storage.load(path)
    except UserError:
        return {}


def store_policy(policy: Policy) -> dict[str, Any]:
    rng = policy._rng.bit_generator.state
    return {"agent": store_agent(policy._agent), "origin": dict(policy._origin), "rng": rng}


def restore_policy(stored: Mapping[str, Any]) -> Policy:
    policy = Policy(restore_agent(stored["agent"]), origin=stored["origin"])
    policy._rng.bit_generator.state = stored["rng"]
    return policy


def store_agent(agent: SoftQ) -> dict[str, Any]:
    return {"blueprint": agent.blueprint, "weights": dict(agent.state_dict())}


def restore_agent(stored: Mapping[str, Any]) -> SoftQ:
    # The caller's random stream is not ours to advance.
    with between_turns(), torch.random.fork_rng(devices=[]):
        agent = build_q_function(stored["blueprint"])
    agent.load_state_dict(stored["weights"])
    return agent.requires_grad_(False).eval()
