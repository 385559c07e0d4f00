"""A run's clock and scores: everything in ``result.json``."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from softq_torch.support.stateful import Stateful


class History(Stateful):
    STORED = "evals latest=latest_score seconds=_banked_seconds training_return"

    def __init__(
        self, env_id: str | None, env_name: str | None, seed: int, device: str, plan: list[Any]
    ) -> None:
        self.plan = plan
        self._env_id, self._env_name, self.seed, self._device = env_id, env_name, seed, device
        self.stopped_by_callback = False
        self.training_return: float | None = None  # at the latest log
        self.evals: list[dict[str, float]] = []
        self.latest_score: dict[str, Any] | None = None
        self._banked_seconds = 0.0
        self._running_since: float | None = None

    @property
    def train_seconds(self) -> float:
        if self._running_since is None:
            return self._banked_seconds
        return self._banked_seconds + time.perf_counter() - self._running_since

    @contextmanager
    def clock(self, running: bool) -> Iterator[None]:
        """Run or pause the training clock for the block."""
        self._set_clock(running)
        try:
            yield
        finally:
            self._set_clock(not running)

    def add_score(self, steps: int, score: dict[str, Any], baseline: float | None = None) -> None:
        self.latest_score = score
        self.evals.append(
            {"step": steps, "train_seconds": self.train_seconds, "mean": score["mean"]}
            | ({} if baseline is None else {"baseline": baseline})
        )

    def was_evaluated_at(self, steps: int) -> bool:
        return bool(self.evals) and self.evals[-1]["step"] == steps

    def result(
        self, status: str, steps: int, updates: int, warnings: Sequence[str] = ()
    ) -> dict[str, Any]:
        return {
            "status": status,
            "stopped_by_callback": self.stopped_by_callback and status == "interrupted",
            "env_id": self._env_id,
            "env_name": self._env_name,
            "seed": self.seed,
            "steps": steps,
            "updates": updates,
            "train_seconds": self.train_seconds,
            "final_eval": self.latest_score if self.was_evaluated_at(steps) else None,
            "best_eval": None,
            "estimate": None,
            "comparison": None,
            "evals": self.evals,
            "device": self._device,
            "plan": self.plan,
            "warnings": list(warnings),
        }

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"seconds": self.train_seconds}

    def _set_clock(self, running: bool) -> None:
        self._banked_seconds = self.train_seconds
        self._running_since = time.perf_counter() if running else None
