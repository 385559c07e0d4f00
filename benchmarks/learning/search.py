"""The score against the simulations, with a trained network and with an untrained one.

python -m benchmarks.learning.search TASK SEED FOLDER [SIMULATIONS ...]

TASK is tictactoe, connect_four or tour. The runs are kept in FOLDER, and used again.
"""

import json
import sys
from collections.abc import Callable
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
import pettingzoo

import softq_torch
from benchmarks.learning.applied_envs import Tour
from benchmarks.learning.battery import FIRST_TUNING_SEED
from benchmarks.learning.games import GAMES, minimax_move
from benchmarks.learning.records import RESULTS

Move = Callable[[Any, Any], Any]  # from an observation and its env


def _after(name: str, moves: list[int]) -> Any:
    game = pettingzoo.make("aec", GAMES[name][0])
    game.reset(seed=0)
    for move in moves:
        game.step(move)
    return game


def losing_lines(move: Move, seat: int, moves: list[int]) -> int:
    """Count the lines of tic-tac-toe that beat it from here."""
    game = _after("tictactoe", moves)
    if any(game.terminations.values()):
        return int(game.rewards[game.possible_agents[seat]] < 0)
    seen = game.last()[0]
    is_ours = len(moves) % 2 == seat
    options = [move(seen, game)] if is_ours else np.flatnonzero(seen["action_mask"]).tolist()
    return sum(losing_lines(move, seat, [*moves, option]) for option in options)


def wins_against_minimax(move: Move, games: int = 100) -> float:
    """As ``games.wins_against_minimax``, but in the env itself."""
    rng, wins = np.random.default_rng(0), 0
    for number in range(games):
        game, turn = _after("connect_four", rng.integers(7, size=4).tolist()), 4
        while not any(game.terminations.values()):
            seen, planes = game.last()[0], game.last()[0]["observation"].astype(int)
            is_ours, board = turn % 2 == number % 2, planes[..., 0] - planes[..., 1]
            game.step(move(seen, game) if is_ours else minimax_move(board, rng))
            turn += 1
        wins += game.rewards[game.possible_agents[number % 2]] > 0
    return wins / games


def tour_length(move: Move, tours: int = 60) -> float:
    env, total = Tour(), 0.0
    for seed in range(tours):
        (seen, _), is_over = env.reset(seed=seed), False
        while not is_over:
            seen, reward, is_over, *_ = env.step(move(copy(seen), env))
            total -= reward
    return total / tours


TASKS: dict[str, tuple[Any, int, Callable[[Move], float]]] = {
    "tictactoe": (*GAMES["tictactoe"][:2], lambda m: sum(losing_lines(m, s, []) for s in (0, 1))),
    "connect_four": (*GAMES["connect_four"][:2], wins_against_minimax),
    "tour": (Tour, 500_000, tour_length),
}


def mover(policy: softq_torch.Policy, simulations: int) -> Move:
    search = softq_torch.Search(policy, max(simulations, 1))  # one simulation is the policy's move
    return lambda seen, env: search.act(
        seen, env, seen[:, 2] == 0 if isinstance(env, Tour) else None
    )


def trained(name: str, seed: int, steps: int, folder: Path) -> softq_torch.Policy:
    run = folder / f"{name}-{seed}-{steps}"
    if not (run / "result.json").exists():
        settings = {"total_steps": steps, "seed": seed, "eval.every_steps": 0, "resume": "auto"}
        softq_torch.fit(TASKS[name][0], settings | {"hydra.run.dir": run}, quiet=True)
    return softq_torch.load(run)


if __name__ == "__main__":
    name, seed = sys.argv[1], int(sys.argv[2])
    for steps in TASKS[name][1], 1:
        policy = trained(name, seed, steps, Path(sys.argv[3]))
        for simulations in map(int, sys.argv[4:]):
            score = round(float(TASKS[name][2](mover(policy, simulations))), 3)
            row = {"task": name, "seed": seed, "steps": steps, "simulations": simulations}
            print(line := json.dumps(row | {"score": score}), flush=True)
            if seed < FIRST_TUNING_SEED:
                with (RESULTS / "search.jsonl").open("a") as file:
                    print(line, file=file)
