import numpy as np
import pytest

from softq_torch.policies import Boltzmann, EpsilonGreedy, Persistent, Uniform

ENVS = 20_000
LOGITS = np.tile([0.0, np.log(3), -np.inf], (ENVS, 1))
RUNNING = np.zeros(ENVS, dtype=bool)


def persistent():
    return Persistent(0, ENVS, 0.5, 0.5, 1.0, exponent=1.0, max_hold=3, spread=0)


@pytest.mark.parametrize(
    ("behavior", "expected"),
    [
        (Boltzmann(0), 0.75),
        (Uniform(0), 0.5),
        (EpsilonGreedy(0, 1.0, 0.2, 0.5), 1 - 0.6 / 2),
        (persistent(), 0.5 * 0.75 + 0.5 * 0.5),
    ],
)
def test_actions_are_drawn_as_reported_and_never_forbidden(behavior, expected):
    actions, log_prob = behavior.select(LOGITS, RUNNING, progress=0.25)
    assert set(actions) == {0, 1}
    assert actions.mean() == pytest.approx(expected, abs=0.01)
    assert np.exp(log_prob) == pytest.approx(np.where(actions == 1, expected, 1 - expected))


def test_persistent_probabilities_make_importance_sampling_unbiased():
    behavior, weights, ones = persistent(), np.ones(ENVS), np.ones(ENVS, dtype=bool)
    for _ in range(3):
        actions, log_prob = behavior.select(LOGITS, RUNNING, 0)
        weights *= np.where(actions == 1, 0.75, 0.25) / np.exp(log_prob)
        ones &= actions == 1
    assert weights.mean() == pytest.approx(1, abs=0.03)
    assert (weights * ones).mean() == pytest.approx(0.75**3, abs=0.02)


def test_holds_have_their_stated_lengths_and_end_with_the_episode_or_a_mask():
    wants_one = np.tile([-50.0, 0.0], (ENVS, 1))

    def share_still_holding(later_logits=wants_one, final=RUNNING):
        behavior = Persistent(0, ENVS, 1.0, 0.0, 0.5, exponent=1.0, max_hold=3, spread=0)
        explored = behavior.select(wants_one, final, 0)[0] == 0
        return [
            (behavior.select(later_logits, RUNNING, 1)[0][explored] == 0).mean() for _ in range(3)
        ]

    total = 1 + 1 / 2 + 1 / 3
    assert share_still_holding() == pytest.approx(
        [(1 / 2 + 1 / 3) / total, 1 / 3 / total, 0], abs=0.02
    )
    assert share_still_holding(final=~RUNNING) == [0, 0, 0]
    assert share_still_holding(np.tile([-np.inf, 0.0], (ENVS, 1))) == [0, 0, 0]


def test_a_spread_shares_epsilon_out_among_the_envs():
    behavior = Persistent(0, 3, 0.2, 0.2, 1.0, exponent=2.0, max_hold=1, spread=1)
    actions, log_prob = behavior.select(np.tile([-50.0, 0.0], (3, 1)), RUNNING[:3], 0)
    chance_of_zero = np.where(actions == 0, np.exp(log_prob), 1 - np.exp(log_prob))
    assert chance_of_zero == pytest.approx(np.array([0.1, 0.2, 0.3]) / 2)


@pytest.mark.parametrize(("progress", "goes_on"), [(0, 1 / 2), (1, 1 / 9)])
def test_holds_shorten_as_epsilon_falls(progress, goes_on):
    behavior = Persistent(0, ENVS, 1, 1, 0.5, exponent=3, max_hold=2, spread=0, exponent_start=0)
    logits = np.zeros((ENVS, 2))
    first, second = (behavior.select(logits, RUNNING, progress)[0] for _ in range(2))
    assert np.mean(first == second) == pytest.approx(goes_on + (1 - goes_on) / 2, abs=0.02)
