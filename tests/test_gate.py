"""The gate on scores says what the scores allow, and no more."""

import itertools

import numpy as np
import pytest

from benchmarks.gate import __main__ as gate
from benchmarks.gate.tasks import TASKS
from benchmarks.gate.verdicts import FALSE_ALARMS, difference, overall

RELEASED = [10.0, 11.0, 9.0, 10.5, 9.5]


@pytest.mark.parametrize(
    ("shift", "verdict"), [(-5, "worse"), (-1, "not known"), (1, "not known"), (5, "better")]
)
def test_a_verdict_needs_a_difference_beyond_the_seeds_own(shift, verdict):
    assert difference(np.array(RELEASED[:3]) + shift, RELEASED, 0.1, lines=16).verdict == verdict


def test_seeds_that_agree_at_a_ceiling_do_not_make_a_trifle_real():
    assert difference([499] * 3, [500] * 5, least_deviation=10, lines=16).verdict == "not known"


def test_unchanged_code_seldom_fails_the_whole_gate():
    rng, alarms = np.random.default_rng(0), []
    for _ in range(300):
        samples = [(rng.normal(size=3), rng.normal(size=5)) for _ in range(7)]
        lines = [*(difference(*sample, 0, 8) for sample in samples), overall(samples, 8)]
        alarms.append(any(line.verdict == "worse" for line in lines))
    assert 0.01 < np.mean(alarms) < 1.6 * FALSE_ALARMS


def test_the_interval_by_rank_has_the_variance_of_every_way_to_deal_out_the_scores():
    scores = [1, 2, 2, 3, 5, 5, 5, 8]
    shares = []
    for new in itertools.combinations(range(8), 3):
        old = [score for place, score in enumerate(scores) if place not in new]
        shares.append(np.mean([np.sign(scores[a] - b) / 2 for a in new for b in old]))
        found = overall([([scores[place] for place in new], old)], lines=2)
        assert found.mean == pytest.approx(shares[-1])
    assert found.high - found.mean == pytest.approx(1.96 * np.std(shares), rel=1e-3)


def test_a_small_loss_on_every_task_fails_the_gate_though_no_one_task_shows_it():
    released = {name: {str(s): 1e3 * x for s, x in enumerate(RELEASED)} for name in TASKS}
    scores = {name: {str(s): 1e3 * (x - 1) for s, x in enumerate(RELEASED[:3])} for name in TASKS}
    rows, passes = gate.judge(scores, released)
    assert {row[-1] for row in rows[1:-1]} == {"not known"}
    assert (rows[-1][-1], passes) == ("worse", False)


def test_every_kind_has_a_task_and_every_task_the_releases_scores():
    kinds = "classic applied continuous entities sparse memory game log MinAtar"
    assert {task.kind for task in TASKS.values()} == set(kinds.split())
    assert {name: len(own) for name, own in gate.stored_scores().items()} == dict.fromkeys(
        TASKS, len(gate.RELEASED_SEEDS)
    )
