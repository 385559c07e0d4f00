"""Names that stored runs, users' YAML files and users' programs hold. None is ever taken out."""

import pytest
import torch

from softq_torch.core.policy import Prior
from softq_torch.support.components import locate

RELEASED = {
    "": "Policy UserError compose estimate fit load",
    ".config.command_line": "LeaveNoEmptyFolder",
    ".config.reference": "reference",
    ".envs": "BoundActions",
    ".learners": "LossTerm OfflineLearner OnlineLearner ReplayLearner ValueHead",
    ".losses": """Steps boltzmann_policy kl_to_prior lambda_return n_step n_step_is one_step
        per_decision q_sigma retrace soft_q_lambda soft_value td_loss tree_backup vtrace""",
    ".networks": "ConvNet MLP Table TileCoding",
    ".policies": """AutoPrior Boltzmann Bonus CheckpointPrior ClonedPrior Directed EpsilonGreedy
        FixedPrior Persistent Rarity RulePrior TracedPrior TrailingPrior Uniform UniformPrior""",
    ".policies.priors": "Percept Prior",
    ".tabular": "FiniteMDP MDPEnv evaluate_policy soft_value_iteration",
}


class NeverLeft(Prior):
    def forward(self, percept):
        return torch.tensor([-torch.inf, 0.0])


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_name_can_be_imported(module):
    for name in RELEASED[module].split():
        assert callable(locate(f"softq_torch{module}.{name}", "name"))


def test_a_subclass_of_the_released_prior_trains(train):
    policy, _ = train("prior._target_=tests.test_released_names.NeverLeft")
    assert policy.probabilities([0, 0, 0, 0]).tolist() == [0, 1]
