"""Some envs follow an explorer, which seeks what is still rare, and the others the policy."""

from typing import Any

import numpy as np

from softq_torch.agent.agent import Agent
from softq_torch.behaviors.bonus import Bonus
from softq_torch.behaviors.explorer import Explorer
from softq_torch.behaviors.persistent import Persistent
from softq_torch.programs.program import Mode
from softq_torch.replay.hooks import LearnerHook
from softq_torch.support.components import construct
from softq_torch.support.ranges import Fraction


class Directed(Persistent):
    """Chooses the envs that explore: the last ones. Its hook supplies the explorer's logits."""

    needs_replay = True

    def __init__(
        self,
        seed: int,
        num_envs: int,
        share_start: Fraction,
        share_end: Fraction,
        epsilon: Fraction,
        bonus: str | dict[str, Any] = "softq_torch.policies.Rarity",
        action_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(seed, num_envs, epsilon, epsilon, 1, 1.9, 100, 4.0, action_shape)
        self._seed, self._bonus = seed, {"_target_": bonus} if isinstance(bonus, str) else bonus
        self._share_start, self._share_end = share_start, share_end
        self._places = np.arange(num_envs)[::-1]
        self._exploring = self._places < share_start * num_envs

    def hooks(self, agent: Agent, mode: Mode, length: int) -> list[LearnerHook]:
        offers = {"observations": agent.observations, "action_shape": agent.rows.shape}
        offers |= {"seed": self._seed, "num_envs": len(self._places)}
        bonus = construct(self._bonus, Bonus, "behavior.bonus", **offers)
        return [Explorer(agent, bonus, self._exploring, mode, length)]

    def select(
        self, logits: np.ndarray, final: np.ndarray, progress: float
    ) -> tuple[np.ndarray, np.ndarray]:
        chosen = super().select(logits, final, progress)
        share = self._share_start + (self._share_end - self._share_start) * min(progress, 1)
        # By chance, so that a share of less than one env means something.
        starts = self._places + self._rng.random() < share * len(final)
        self._exploring[final] = starts[final]
        return chosen

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"exploring": self._exploring}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._exploring[:] = np.asarray(state["exploring"])
