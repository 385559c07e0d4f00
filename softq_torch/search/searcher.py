"""A policy that looks ahead."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from softq_torch.envs.fingerprints import fingerprint
from softq_torch.envs.games.turns import Turns, is_a_game
from softq_torch.errors import UserError
from softq_torch.plan.inspection import is_a_duel_in_the_open
from softq_torch.policies.policy import Policy
from softq_torch.search import worlds
from softq_torch.search.copies import REMEDY, copies_of
from softq_torch.search.proposals import proposals
from softq_torch.search.tree import Node, Outcome, halvings
from softq_torch.search.worlds import Result, View
from softq_torch.support.global_streams import seed_globals, seeded_globals

Copies = Callable[[int], Any]
Path = list[tuple[Node, int]]

_STEPS_TO_CHECK, _DEEPEST = 20, 200


class Search:
    """Looks ahead from a trained policy, on copies of the env. `compare` takes it as a policy.

    Args:
        policy: From `fit` or `load`. It proposes the actions, and its Q values the leaves.
        simulations: How many lines are played for each action that it takes.
        seed: Of the copies' random numbers, and of the draws of continuous actions.
    """

    def __init__(self, policy: Policy, simulations: int = 200, seed: int = 0) -> None:
        if not isinstance(policy, Policy):
            raise UserError("Search takes a policy, such as softq_torch.load(run).")
        if not (isinstance(simulations, int | np.integer) and simulations > 0):
            raise UserError(f"simulations={simulations!r}: give a whole number from 1 up.")
        agent, config = policy._agent, policy._origin.get("config", {})
        obstacles = {
            "a memory or a stack of frames, since a copy would know what the policy cannot see": (
                agent.state_size or agent.observations.frames > 1
            ),
            "constraints, since its choices would not keep to them": agent.limits,
        }
        for obstacle in filter(obstacles.get, obstacles):
            raise UserError(f"Search cannot use a policy with {obstacle}. Use policy.act.")
        self.policy, self._simulations = policy, int(simulations)
        self._gamma = agent.blueprint.get("gamma", config.get("gamma", 1.0))
        self._clips = config.get("env", {}).get("clip_rewards", False)
        self._rng, self._checked = np.random.default_rng(seed), set[type]()

    def act(self, obs: Any, env: Any, mask: Any = None, agent: Any = None) -> Any:
        """Return the action for `obs`, which `env` has just given, and leave `env` as it was.

        A mask that comes in `info` must be passed on. A game is given as its turn-based env, which
        says whose turn it is.
        """
        env = turns.bare if isinstance(turns := getattr(env, "unwrapped", env), Turns) else env
        spec, seed = self.policy._agent.observations, int(self._rng.integers(2**30))
        if is_a_game(env) != bool(spec.agents) or isinstance(env, type) or not hasattr(env, "step"):
            wanted = "the PettingZoo game" if spec.agents else "the Gymnasium env"
            raise UserError(f"Search needs {wanted} that gave the observation, not {env!r:.60}.")
        with seeded_globals(seed), copies_of(env) as copies:
            is_new = type(getattr(env, "unwrapped", env)) not in self._checked
            if spec.agents:
                if is_new:
                    _require_a_duel(copies(seed))
                view = worlds.view_of_game(env)._replace(observation=obs)
            else:
                view = View(obs, worlds.mask_of(env, obs, {}, spec) if mask is None else mask)
            if is_new:
                self._require_true_copies(copies, view, seed)
                self._checked.add(type(getattr(env, "unwrapped", env)))
            return self._search(copies, view, seed)

    def _search(self, copies: Copies, view: View, seed: int) -> Any:
        self._expand([root := Node(view.mover)], [view])
        self._is_random, left = False, np.arange(len(root.actions))
        for count, visits in halvings(len(left), self._simulations):
            left = left[np.argsort(-root.merits()[left], kind="stable")[:count]]
            for _ in range(visits):
                # All of the root's actions meet the same luck, so that it cancels between them.
                seed += 1
                lines = [self._descend(copies, seed, root, place) for place in left.tolist()]
                if leaves := [leaf for _, leaf in lines if leaf]:
                    self._expand(*zip(*leaves, strict=True))
                for node, place in (step for path, _ in lines for step in reversed(path)):
                    node.back_up(place, self._gamma)
        return root.actions[left[root.merits()[left].argmax()]]

    def _descend(
        self, copies: Copies, seed: int, node: Node, place: int
    ) -> tuple[Path, tuple[Node, View] | None]:
        """Play a line until it leaves the tree. Return it, and any new node with its view."""
        env, path = _seeded_copy(copies, seed), []
        while True:
            path.append((node, place))
            view, reward, terminated, truncated = self._step(env, node.actions[place])
            key, outcomes = (fingerprint(list(view)), terminated, truncated), node.outcomes[place]
            if is_new := key not in outcomes:
                # Whether a time limit ends the task is the training's to say, so Q stands in.
                stand_in = node.q[place] if truncated and not terminated else None
                outcomes[key] = Outcome(
                    None if terminated or truncated else Node(view.mover), stand_in
                )
            outcome = outcomes[key]
            is_as_before = abs(outcome.rewards - outcome.count * reward) <= 1e-9 * abs(
                outcome.rewards
            )
            self._is_random |= len(outcomes) > 1 or not is_as_before
            outcome.count, outcome.rewards = outcome.count + 1, outcome.rewards + reward
            if outcome.node is None or is_new or len(path) == _DEEPEST:
                return path, (outcome.node, view) if outcome.node and is_new else None
            node, place = outcome.node, outcome.node.choose(not self._is_random)

    def _step(self, env: Any, action: Any) -> Result:
        spec = self.policy._agent.observations
        action = action.copy() if isinstance(action, np.ndarray) else action
        if spec.agents:
            return worlds.step_game(env, action)
        return worlds.step_env(env, action, spec, self._clips)

    def _expand(self, nodes: Sequence[Node], views: Sequence[View]) -> None:
        policy, groups = self.policy, dict[Any, list[Any]]()
        for node, view in zip(nodes, views, strict=True):
            row = policy._one(*view)
            groups.setdefault(tuple(x.shape for x in row.values()), []).append((node, row))
        for members in groups.values():  # there are several only where tables differ in length
            batch = {k: np.concatenate([row[k] for _, row in members]) for k in members[0][1]}
            actions, found = policy._actions(batch), proposals(policy._agent, batch, self._rng)
            for (node, _), (indices, *values) in zip(members, found, strict=True):
                own = policy._seat(node.mover).own_action
                node.expand([own(actions.at(index)) for index in indices], *values)

    def _require_true_copies(self, copies: Copies, view: View, seed: int) -> None:
        """Two copies with one seed must play alike. They do not if they share a world."""
        env, line = _seeded_copy(copies, seed), []
        for _ in range(_STEPS_TO_CHECK):
            self._expand([node := Node(view.mover)], [view])
            try:
                view, *rest = result = self._step(env, node.actions[0])
            except Exception as error:
                error.add_note(
                    "Search stepped a copy of the env. It must be the policy's, and reset."
                )
                raise
            line.append((node.actions[0], fingerprint([*view, *rest])))
            if result.terminated or result.truncated:
                break
        env = _seeded_copy(copies, seed)
        try:
            again = (self._step(env, action) for action, _ in line)
            pairs = zip(again, line, strict=True)
            is_true = all(fingerprint([*own.view, *own[1:]]) == mark for own, (_, mark) in pairs)
        except Exception:  # the first copy played these very steps
            is_true = False
        if not is_true:
            raise UserError(
                "Two copies of the env gave different steps for the same seed and actions. So a "
                f"copy moves the original, which now needs a reset, or ignores its seed. {REMEDY}"
            )


def _seeded_copy(copies: Copies, seed: int) -> Any:
    env = copies(seed)
    seed_globals(seed)
    return env


def _require_a_duel(game: Any) -> None:
    if not (hasattr(game, "last") and is_a_duel_in_the_open(game)):
        raise UserError(
            "Search needs a game of two rivals who move in turn and see the whole state. In a game "
            "with hidden information, a copy would show it the other's cards. Use policy.act."
        )
