"""A step's time and the replay's memory, at a size and at ten times that size.

python -m benchmarks.speed.things
"""

import json
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import softq_torch

_ROW, _WARM, _STEPS = spaces.Box(0, 1, (4,)), 640, 1920


class Things(gym.Env):
    """A graph has four edges for each node."""

    def __init__(self, kind: str, rows: int) -> None:
        self._kind, self._rows, self.action_space = kind, rows, spaces.Discrete(rows)
        self.observation_space = (
            spaces.Graph(_ROW, _ROW) if kind == "graph" else spaces.Box(0, 1, (rows, 4))
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        return self.step(0)[0], {}

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict]:
        rng, rows = self.np_random, self._rows
        seen: Any = rng.random((rows, 4), np.float32)
        if self._kind == "graph":
            seen = spaces.GraphInstance(
                seen, seen.repeat(4, 0), rng.integers(rows, size=(4 * rows, 2))
            )
        return seen, rng.random(), rng.random() < 0.05, False, {}


def measure(kind: str, rows: int) -> dict[str, Any]:
    marks: list[tuple[float, float]] = []
    settings = {
        "total_steps": _STEPS,
        "log.every_steps": _WARM,
        "eval.episodes": 0,
        "env.max_edges": 4 * rows,
    }
    with TemporaryDirectory() as folder:
        settings["hydra.run.dir"] = folder  # type: ignore[assignment]
        softq_torch.fit(
            partial(Things, kind, rows),
            settings,
            lambda s: marks.append((s["step"], time.process_time())),
            quiet=True,
        )
        size = sum(file.stat().st_size for file in Path(folder).rglob("replay-*"))
    steps, seconds = np.subtract(marks[-1], marks[0])
    return {
        "kind": kind,
        "rows": rows,
        "microseconds": round(1e6 * seconds / steps),
        "bytes": round(size / _STEPS),
    }


if __name__ == "__main__":
    results = json.dumps(
        [measure(kind, rows) for kind in ("table", "graph") for rows in (20, 200)], indent=1
    )
    (Path(__file__).with_name("results") / "things.json").write_text(results + "\n")
    print(results)
