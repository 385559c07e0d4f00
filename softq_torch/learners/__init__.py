"""How experience becomes updates. Configs name these classes, so each keeps its place here."""

from softq_torch.core.terms import LossTerm, ValueHead
from softq_torch.learners.offline import OfflineLearner
from softq_torch.learners.online.learner import OnlineLearner
from softq_torch.learners.replay import ReplayLearner

__all__ = ["LossTerm", "OfflineLearner", "OnlineLearner", "ReplayLearner", "ValueHead"]
