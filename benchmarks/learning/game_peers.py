"""Other trainers on the games of games.py. Each returns its policy."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch


def ppo_on_spread(steps: int, seed: int) -> Callable[[Any, str], int]:
    """Stable-Baselines3's defaults, with each agent of 5 copies as one of its envs."""
    from mpe2 import simple_spread_v4
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

    class Agents(DummyVecEnv):
        def __init__(self) -> None:
            self.games = [simple_spread_v4.parallel_env() for _ in range(5)]
            game, self.envs = self.games[0], []
            VecEnv.__init__(
                self, 15, game.observation_space("agent_0"), game.action_space("agent_0")
            )

        def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
            return [None] * 15

        def reset(self) -> np.ndarray:
            return np.array([x for game in self.games for x in game.reset()[0].values()])

        def step_wait(self) -> Any:
            moves = zip(self.games, np.reshape(self.actions, (5, 3)), strict=True)
            steps = [game.step(dict(zip(game.agents, own, strict=True))) for game, own in moves]
            seen, rewards, _, cut = (
                np.array([x for step in steps for x in step[n].values()]) for n in range(4)
            )
            infos = [
                {"terminal_observation": x, "TimeLimit.truncated": True} if cut[0] else {}
                for x in seen
            ]
            return self.reset() if cut[0] else seen, rewards, cut, infos

    torch.set_num_threads(1)
    model = PPO("MlpPolicy", Agents(), n_steps=128, seed=seed, device="cpu").learn(steps)
    return lambda seen, _: int(model.predict(seen, deterministic=True)[0])


def nfsp_on_leduc(seconds: float, seed: int) -> tuple[Callable[..., np.ndarray], int]:
    """OpenSpiel's NFSP with its own example's settings, for that CPU time, and its moves."""
    from open_spiel.python import rl_environment
    from open_spiel.python.pytorch import nfsp

    torch.set_num_threads(1)
    env, moves = rl_environment.Environment("leduc_poker"), 0
    env.seed(seed)
    sizes = env.observation_spec()["info_state"][0], env.action_spec()["num_actions"], [128]
    settings: dict[str, float] = {
        "replay_buffer_capacity": 200_000,
        "update_target_network_every": 19_200,
    }
    settings |= {"epsilon_start": 0.06, "epsilon_end": 0.001, "epsilon_decay_duration": 20_000_000}
    agents = [
        nfsp.NFSP(seat, *sizes, 2_000_000, 0.1, seed=seed + seat, **settings) for seat in (0, 1)
    ]
    end = time.process_time() + seconds
    while time.process_time() < end:
        turn = env.reset()
        while not turn.last():
            turn, moves = env.step([agents[turn.current_player()].step(turn).action]), moves + 1
        for agent in agents:
            agent.step(turn)

    def probabilities(seen: list[float], mask: list[int], name: str) -> np.ndarray:
        seat, legal = ["first", "second"].index(name), np.flatnonzero(mask).tolist()
        shown = {"current_player": seat, "info_state": [seen] * 2, "legal_actions": [legal] * 2}
        with agents[seat].temp_mode_as(nfsp.MODE.AVERAGE_POLICY):
            turn = rl_environment.TimeStep(shown, None, None, None)
            return agents[seat].step(turn, is_evaluation=True).probs

    return probabilities, moves
