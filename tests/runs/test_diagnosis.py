import json
from pathlib import Path

import numpy as np
import pytest

import softq_torch
from tests.quiz import Quiz


class Unpaid(Quiz):
    def mark(self, action):
        return 0.0


class Endless(Quiz):
    def step(self, action):
        return *super().step(action)[:2], False, False, {}


class Lottery(Quiz):
    def mark(self, action):
        return self.np_random.normal()


class Jamming(Quiz):
    """One answer, which nothing gives away, does nothing at all."""

    def show(self):
        self.shown = self.np_random.random(3, np.float32)
        return self.shown

    def step(self, action):
        return (
            (self.shown, 0.0, False, False, {})
            if action == self.answer
            else super().step(self.answer)
        )


@pytest.mark.parametrize(
    ("env", "overrides", "finding", "advice"),
    [
        (Quiz, "learner.warmup_steps=1000", "No update", "learner.warmup_steps"),
        (Unpaid, "", "No reward", "behavior.epsilon_start"),
        (Endless, "env.max_episode_steps=900", "No episode ever ended", "Raise total_steps"),
        (Jamming, "env.max_episode_steps=40 eval.episodes=10", "stuck", "action mask"),
        (Lottery, "eval.episodes=20", "no better than", "total_steps"),
    ],
)
def test_a_run_that_did_not_learn_says_why(train, capsys, env, overrides, finding, advice):
    result = train(*overrides.split(), env=env)[1]
    [sentence] = [sentence for sentence in result["warnings"] if finding in sentence]
    assert advice in sentence
    assert sentence in capsys.readouterr().err
    assert sentence in json.loads(Path(result["run_dir"], "result.json").read_text())["warnings"]


def test_a_healthy_run_has_no_warning_and_a_collapse_names_the_best_policy(train):
    settings = "total_steps=2000", "gamma=0", "eval.every_steps=500", "eval.episodes=10"
    settings += ("learner.update_every_steps=8",)
    assert train(*settings, env=Quiz)[1]["warnings"] == []
    late = []

    class Fading(Quiz):
        def mark(self, action):
            return super().mark(action) * (0.4 if late else 1)

    def turn(scalars):
        late.extend([True] * (scalars["step"] > 1600))

    [sentence] = train(*settings, "log.every_steps=100", env=Fading, callback=turn)[1]["warnings"]
    assert "much worse than the best, with 8 at step" in sentence


def test_standing_still_is_no_fault_where_it_pays(train):
    class Resting(Quiz):
        def step(self, action):
            return np.zeros(3, np.float32), -float(action != 1), False, False, {}

    settings = "total_steps=2000", "gamma=0", "env.max_episode_steps=30", "behavior.epsilon_end=0.1"
    result = train(*settings, env=Resting)[1]
    assert (result["final_eval"]["mean"], result["warnings"]) == (0, [])


def test_quiet_leaves_only_the_warnings(tmp_path, capsys):
    softq_torch.fit(Quiz, {"total_steps": 50, "hydra.run.dir": tmp_path}, quiet=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.startswith("Warning: No update")


@pytest.mark.parametrize("greedy", ["true", "false"])
def test_the_user_is_told_when_only_the_drawn_policy_gets_out_of_a_loop(train, greedy):
    class Blind(Quiz):
        """Nothing shows which answer leads on, and the others change nothing."""

        def show(self):
            return np.zeros(3, np.float32)

        def step(self, action):
            stays = self.show(), 0.0, False, False, {}
            return super().step(action) if action == self.answer else stays

    settings = "env.max_episode_steps=60", "eval.episodes=10", "tau=5", f"eval.greedy={greedy}"
    sentence = train(*settings, env=Blind)[1]["warnings"][0]
    assert "Drawing from it gives 8: use policy.act(obs, greedy=False)" in sentence
