"""Self-play, scored by what the game allows: exhaustive search, exploitability or a minimax.

python -m benchmarks.learning.games GAME SEED [KEY=VALUE ...]

The games are tictactoe, kuhn, leduc, connect_four and spread. The peers are spread_ppo, and
leduc_nfsp, which gets the CPU time of our first stored run.
Poker needs the package open-spiel. Seeds from 100 are for tuning, and are not stored.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv

import softq_torch
from benchmarks.learning.battery import FIRST_TUNING_SEED
from benchmarks.learning.game_peers import nfsp_on_leduc, ppo_on_spread
from benchmarks.learning.records import RESULTS
from softq_torch import Policy


class Poker(AECEnv):
    """An OpenSpiel game, whose observation is the player's whole information state."""

    metadata = {"name": "poker"}  # noqa: RUF012

    def __init__(self, name: str) -> None:
        import pyspiel

        self.game, self.possible_agents = pyspiel.load_game(name), ["first", "second"]

    def observation_space(self, agent: str) -> spaces.Space:
        return spaces.Box(0, 1, (self.game.information_state_tensor_size(),))

    def action_space(self, agent: str) -> spaces.Space:
        return spaces.Discrete(self.game.num_distinct_actions())

    def observe(self, agent: str) -> np.ndarray:
        return np.array(
            self._state.information_state_tensor(self.possible_agents.index(agent)), np.float32
        )

    def reset(self, seed: int | None = None, options: Any = None) -> None:
        self._rng, self._state = np.random.default_rng(seed), self.game.new_initial_state()
        self.agents = list(self.possible_agents)
        self.truncations = dict.fromkeys(self.agents, False)
        self._go_on()

    def step(self, action: Any) -> None:
        if action is None:
            self._was_dead_step(action)
        else:
            self._state.apply_action(int(action))
            self._go_on()

    def _go_on(self) -> None:
        state = self._state
        while state.is_chance_node():  # every card is as likely
            cards = state.legal_actions()
            state.apply_action(cards[self._rng.integers(len(cards))])
        self.agent_selection = self.agents[max(state.current_player(), 0)]
        self.rewards = dict(zip(self.agents, state.returns(), strict=True))
        self._cumulative_rewards = dict(self.rewards)
        self.terminations = dict.fromkeys(self.agents, state.is_terminal())
        info = {} if state.is_terminal() else {"action_mask": np.array(state.legal_actions_mask())}
        self.infos = dict.fromkeys(self.agents, info)


def exploitability(name: str, probabilities: Callable[..., np.ndarray]) -> float:
    import pyspiel

    table, states = {}, [(game := pyspiel.load_game(name)).new_initial_state()]
    for state in states:
        states += [state.child(action) for action in state.legal_actions()]
        if state.current_player() >= 0 and state.information_state_string() not in table:
            agent = ["first", "second"][state.current_player()]
            chances = probabilities(
                state.information_state_tensor(), state.legal_actions_mask(), agent
            )
            table[state.information_state_string()] = [
                (a, chances[a]) for a in state.legal_actions()
            ]
    return pyspiel.exploitability(game, table)


def losing_lines(policy: Policy) -> int:
    """Return how many lines of play beat the greedy policy, over both seats."""
    lines = [range(n, n + 3) for n in (0, 3, 6)] + [range(n, 9, 3) for n in range(3)]
    lines += [range(0, 9, 4), range(2, 7, 2)]

    @cache
    def count(board: tuple[int, ...], turn: int, seat: int) -> int:
        if any(all(board[cell] == 2 - turn for cell in line) for line in lines):
            return int(turn == seat)
        cells = np.array(board)
        moves = np.flatnonzero(cells == 0).tolist()
        if turn == seat and moves:
            planes = np.stack([cells == 1 + turn, cells == 2 - turn], 1).reshape(3, 3, 2)
            seen = {"observation": planes, "action_mask": cells == 0}
            moves = [policy.act(seen, agent=f"player_{1 + turn}")]
        return sum(count((*board[:m], 1 + turn, *board[m + 1 :]), 1 - turn, seat) for m in moves)

    return sum(count((0,) * 9, 0, seat) for seat in (0, 1))


def wins_against_minimax(policy: Policy, games: int = 400) -> float:
    """After two random moves each. The minimax sees two plies, and chooses evenly among equals."""
    rng, wins = np.random.default_rng(0), 0
    for game in range(games):
        board, turn = np.zeros((6, 7), int), 0  # 1 is the mover's, and -1 the other's
        while len(legal := np.flatnonzero(board[0] == 0)):
            is_ours = turn % 2 == game % 2
            if turn < 4:
                column = rng.choice(legal)
            elif is_ours:
                seen = {
                    "observation": np.stack([board == 1, board == -1], 2),
                    "action_mask": board[0] == 0,
                }
                column = policy.act(seen, agent=f"player_{turn % 2}")
            else:
                column = minimax_move(board, rng)
            if _has_four(board := _dropped(board, column)):
                wins += is_ours
                break
            board, turn = -board, turn + 1
    return wins / games


def minimax_move(board: np.ndarray, rng: np.random.Generator) -> Any:
    legal = np.flatnonzero(board[0] == 0)
    values = np.array([_minimax(board, column, 2) for column in legal])
    return rng.choice(legal[values == values.max()])


def _dropped(board: np.ndarray, column: int) -> np.ndarray:
    board = board.copy()
    board[np.count_nonzero(board[:, column] == 0) - 1, column] = 1
    return board


def _has_four(board: np.ndarray) -> bool:
    bits = int.from_bytes(np.packbits(np.pad(board == 1, [(0, 0), (0, 1)])).tobytes())
    return any((pairs := bits & bits >> step) & pairs >> 2 * step for step in (1, 7, 8, 9))


def _minimax(board: np.ndarray, column: Any, depth: int) -> int:
    if _has_four(board := _dropped(board, column)):
        return 1
    replies = np.flatnonzero((board[0] == 0) & (depth > 1))
    return -max((_minimax(-board, reply, depth - 1) for reply in replies), default=0)


def joint_return(act: Callable[[Any, str], int], episodes: int = 200) -> float:
    from mpe2 import simple_spread_v4

    game, total = simple_spread_v4.parallel_env(), 0.0
    for seed in range(episodes):
        seen = game.reset(seed=seed)[0]
        while game.agents:
            seen, rewards, *_ = game.step({agent: act(seen[agent], agent) for agent in game.agents})
            total += sum(rewards.values())
    return total / episodes


GAMES: dict[str, tuple[Any, int, Callable[[Policy], float]]] = {
    "tictactoe": ("classic/tictactoe-v3", 200_000, losing_lines),
    "kuhn": (
        partial(Poker, "kuhn_poker"),
        500_000,
        lambda p: exploitability("kuhn_poker", p.probabilities),
    ),
    "leduc": (
        partial(Poker, "leduc_poker"),
        3_000_000,
        lambda p: exploitability("leduc_poker", p.probabilities),
    ),
    "connect_four": ("classic/connect_four-v3", 2_000_000, wins_against_minimax),
    "spread": (
        "mpe/simple_spread-v4",
        1_000_000,
        lambda p: joint_return(lambda x, a: p.act(x, agent=a)),
    ),
}

if __name__ == "__main__":
    name, seed, start = sys.argv[1], int(sys.argv[2]), time.process_time()
    game, steps, measure = GAMES[name.removesuffix("_ppo").removesuffix("_nfsp")]
    if name == "spread_ppo":
        score = joint_return(ppo_on_spread(steps, seed))
    elif name == "leduc_nfsp":
        stored = map(json.loads, (RESULTS / "games.jsonl").read_text().splitlines())
        seconds = next(row["seconds"] for row in stored if row["game"] == "leduc")
        average_policy, steps = nfsp_on_leduc(seconds, seed)
        score = exploitability("leduc_poker", average_policy)
    else:
        with TemporaryDirectory() as folder:
            quiet = "eval.every_steps=0", "checkpoint.every_steps=0", f"hydra.run.dir={folder}"
            overrides = [f"total_steps={steps}", f"seed={seed}", *quiet, *sys.argv[3:]]
            policy, result = softq_torch.fit(game, overrides, quiet=True)
        if result["status"] != "finished":
            raise SystemExit("The run did not finish, and is not stored.")
        score, steps = measure(policy), result["steps"]
    row = {
        "game": name,
        "seed": seed,
        "steps": steps,
        "score": round(score, 3),
        "seconds": round(time.process_time() - start),
    }
    print(json.dumps(row))
    if seed < FIRST_TUNING_SEED and not sys.argv[3:]:
        with (RESULTS / "games.jsonl").open("a") as file:
            print(json.dumps(row), file=file)
