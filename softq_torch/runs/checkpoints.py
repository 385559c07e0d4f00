"""What ``last.pt``, ``best.pt`` and the replay's file hold. See docs/runs.md."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

from softq_torch.compat.migrations import migrated
from softq_torch.core.value import Agent
from softq_torch.errors import DivergedError, UserError
from softq_torch.policies.policy import Policy, restore_agent, store_agent
from softq_torch.runs.folder import RunFolder
from softq_torch.spaces.ranges import InputRanges
from softq_torch.support import storage
from softq_torch.support.files import FORMAT_VERSION, discard, expand_home

log = logging.getLogger(__name__)


class Best(NamedTuple):
    steps: int
    score: float | None
    returns: Sequence[float] = ()  # of the episodes that every evaluation plays
    at_most: float | None = None  # of an estimate, whose score is the other end of its interval
    excess: float = 0.0  # of its costs over their limits

    def gives_way_to(self, later: "Best") -> bool:
        """Only the episodes that both have played count, since the others are luck.

        An estimate can rank policies backwards, so it counts only where two intervals lie apart.
        """
        if self.excess != later.excess:
            return later.excess < self.excess
        if shared := min(len(self.returns), len(later.returns)):
            return sum(later.returns[:shared]) >= sum(self.returns[:shared])
        highest = later.score if later.at_most is None else later.at_most
        return self.score is None or highest is None or highest >= self.score


class Checkpoints:
    """``config`` is stored as it is, so that each file can tell how it was made."""

    def __init__(
        self,
        folder: RunFolder,
        config: Mapping[str, Any],
        keep_replay: bool,
        keep: int,
        ranges: InputRanges | None = None,
    ) -> None:
        self.folder, self.config, self._keep_replay = folder, config, keep_replay
        self._keep, self._ranges = keep, ranges
        self._replay_name: str | None = None

    def save_best(self, policy: Agent, best: Best) -> None:
        returns = torch.tensor(best.returns, dtype=torch.float64)
        content = self._common(policy, best.steps) | {"score": best.score, "returns": returns}
        storage.save(content | {"excess": best.excess}, self.folder.best)

    def save_numbered(self, policy: Agent, steps: int) -> None:
        if not self._keep:
            return
        newest = self.folder.checkpoints / f"step-{steps:010}.pt"
        storage.save(self._common(policy, steps), newest)
        files = sorted(self.folder.checkpoints.glob(f"step-{'[0-9]' * 10}.pt"))
        # Any after it are from before a kill, of steps that are being taken again.
        for file in set(files) - set(files[: files.index(newest) + 1][-self._keep :]):
            discard(file)

    def best(self) -> Best | None:
        """Read from the file, which after a kill may be newer than ``last.pt``."""
        with suppress(UserError):
            stored = storage.load(self.folder.best)
            returns = stored["returns"].tolist() if "returns" in stored else []
            return Best(stored["steps"], stored["score"], returns, excess=stored.get("excess", 0.0))
        return None

    def save_last(self, policy: Agent, steps: int, training: dict[str, Any]) -> None:
        content = self._common(policy, steps)
        replay = training["learner"].pop("replay", None)
        name = None
        if replay is not None and not self._keep_replay:
            content["replay_dropped"] = True
        elif replay is not None:
            # Two names in turn: last.pt's own replay stays whole until last.pt is replaced.
            name = "replay-b.pt" if self._replay_name == "replay-a.pt" else "replay-a.pt"
            storage.save({"steps": steps, "replay": replay}, self.folder.checkpoints / name)
        storage.save(content | {"training": training, "replay_file": name}, self.folder.last)
        self._replay_name = name
        for file in self.folder.checkpoints.glob("replay-*"):
            if file.name != name:
                discard(file)

    def training_state(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """Return ``last.pt``'s training state, with the replay put back in."""
        training = checkpoint["training"]
        if self._ranges and "input_ranges" in checkpoint:
            self._ranges.include(checkpoint["input_ranges"])
        else:  # those of the remaining steps alone would be too narrow
            self._ranges = None
        if checkpoint["format_version"] < FORMAT_VERSION:
            log.warning(
                "An earlier release stored this run. It resumes with its weights, replay and "
                "counters, under today's training rules, so it will differ from an unbroken run."
            )
        self._replay_name = checkpoint["replay_file"]
        if self._replay_name is None:
            if checkpoint.get("replay_dropped"):
                log.warning("The replay was not saved (checkpoint.replay=false), so it refills.")
            return training
        path = self.folder.checkpoints / Path(self._replay_name).name
        if not path.exists():
            log.warning(f"The replay's file {path} is missing, so the replay refills.")
            return training
        try:
            stored = storage.load(path, mapped=True)
            if stored.get("steps") != checkpoint["steps"]:
                raise UserError(f"{path} was not saved together with last.pt.")
        except UserError as error:
            raise UserError(f"{error} Or delete it, to resume with an empty replay.") from None
        return training | {"learner": training["learner"] | {"replay": stored["replay"]}}

    def origin(self, steps: int) -> dict[str, Any]:
        """Return what a policy of this moment knows of its run."""
        ranges = {"input_ranges": self._ranges.as_dict()} if self._ranges else {}
        return {"config": dict(self.config), "steps": steps, **ranges}

    def _common(self, policy: Agent, steps: int) -> dict[str, Any]:
        if not policy.is_sane():
            raise DivergedError
        return self.origin(steps) | {"policy": store_agent(policy)}


def read_checkpoint(run: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a checkpoint file, or a run's last one."""
    path = expand_home(run)
    path = RunFolder(path).last if path.is_dir() else path
    checkpoint = storage.load(path)
    if "policy" not in checkpoint:
        raise UserError(f"{path} holds no policy. Give last.pt, best.pt or the run's folder.")
    return migrated(checkpoint)


def load(run: str | os.PathLike[str], device: str = "cpu") -> Policy:
    """Return the policy of a run's last checkpoint, or of a checkpoint file."""
    checkpoint, path = read_checkpoint(run), expand_home(run).absolute()
    origin: dict[str, Any] = {
        key: checkpoint[key] for key in ("config", "steps", "input_ranges") if key in checkpoint
    }
    policy = Policy(restore_agent(checkpoint["policy"]).to(device), origin=origin)
    folder = RunFolder(path if path.is_dir() else path.parent.parent)
    policy._folder = folder.path if path.is_dir() or path.parent == folder.checkpoints else None
    return policy
