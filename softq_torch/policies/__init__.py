"""A trained policy outside the trainer.

Configs and checkpoints name the classes of ``behaviors/`` and ``priors/`` by their place here.
"""

from softq_torch.behaviors.basic import Boltzmann, EpsilonGreedy, Uniform
from softq_torch.behaviors.bonus import Bonus, Rarity
from softq_torch.behaviors.directed import Directed
from softq_torch.behaviors.persistent import Persistent
from softq_torch.core.policy import AutoPrior, UniformPrior
from softq_torch.priors.basic import CheckpointPrior, ClonedPrior, FixedPrior, TrailingPrior
from softq_torch.priors.rule import RulePrior
from softq_torch.priors.traced import TracedPrior

__all__ = [
    "AutoPrior",
    "Boltzmann",
    "Bonus",
    "CheckpointPrior",
    "ClonedPrior",
    "Directed",
    "EpsilonGreedy",
    "FixedPrior",
    "Persistent",
    "Rarity",
    "RulePrior",
    "TracedPrior",
    "TrailingPrior",
    "Uniform",
    "UniformPrior",
]
