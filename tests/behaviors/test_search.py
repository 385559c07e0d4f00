import numpy as np
import pytest

from softq_torch.behaviors.search import Search
from softq_torch.policies import Persistent
from tests.helpers import built_learner

FAILURE, SUCCESS = [-1, -1, -1], [-1, -1]


def after(episodes):
    """Play each list of rewards, and the filler step that follows an episode."""
    search = Search(1)
    for rewards in episodes:
        for t, reward in enumerate(rewards, 1):
            search.observe(np.array([reward]), np.array([t == len(rewards)]), np.array([True]))
        search.observe(np.zeros(1), np.array([False]), np.array([False]))
    return search


@pytest.mark.parametrize(
    ("episodes", "on"),
    [
        ([FAILURE] * 9, False),
        ([FAILURE] * 10, True),
        ([SUCCESS] + [FAILURE] * 10, True),
        ([FAILURE] * 11 + [SUCCESS] * 3, False),
        ([FAILURE] * 100 + [SUCCESS] * 9, True),
        ([SUCCESS] * 10 + [FAILURE] * 100, False),
        ([[0] * length for length in range(1, 20)], True),
        ([[0] * length + [1] for length in range(1, 20)], False),
    ],
)
def test_the_search_is_on_while_episodes_end_alike(episodes, on):
    search, restored = after(episodes), Search(1)
    restored.load_state_dict(search.state_dict())
    assert search.on == restored.on == on


def test_half_of_the_envs_search_with_longer_holds_and_exact_probabilities():
    count = 40_000
    behavior = Persistent(0, count, 0, 0, 1.0, exponent=9.0, max_hold=2, spread=0, search=True)
    behavior.observe(np.zeros(count), np.ones(count, dtype=bool), np.ones(count, dtype=bool))
    wants_one, running = np.tile([-50.0, 0.0], (count, 1)), np.zeros(count, dtype=bool)
    first = behavior.select(wants_one, running, 0)[0].reshape(2, -1)
    second, log_prob = (x.reshape(2, -1) for x in behavior.select(wants_one, running, 0))
    assert first.mean(1) == pytest.approx([1, 0.5], abs=0.01)
    held = 2**-1.3 / (1 + 2**-1.3)
    repeats, chance = first[1] == second[1], held + (1 - held) / 2
    assert repeats.mean() == pytest.approx(chance, abs=0.01)
    assert np.exp(log_prob[1]) == pytest.approx(np.where(repeats, chance, 1 - chance))


@pytest.mark.parametrize("learner", ["replay", "online"])
@pytest.mark.parametrize("search", [True, False])
def test_only_a_search_finds_a_goal_that_the_policy_never_would(learner, search):
    always_left = "prior=fixed prior.probs=[1e9,1,1,1] behavior.epsilon_start=0"
    task = f"env.id=FrozenLake-v1 env.kwargs.is_slippery=false env.kwargs.desc=[SFG] {always_left}"
    settings = "behavior.epsilon_end=0", "env.max_episode_steps=4", f"behavior.search={search}"
    with built_learner(f"learner={learner}", *task.split(), *settings, "tau=1") as (built, parts):
        while built.steps < 400:
            built.advance()
        assert any(total for total, _ in parts.collector.pop_episodes()) == search
