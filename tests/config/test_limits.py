import pytest

from softq_torch import UserError
from softq_torch.envs.collect import collector
from tests.helpers import built_learner

DOUBLING = "\n".join(f"    a{n + 1}: &a{n + 1} [*a{n}, *a{n}]" for n in range(40))


@pytest.mark.parametrize(
    "text",
    [
        "env: {kwargs: {deep: " + "[" * 5000 + "]" * 5000 + "}}",
        f"env:\n  kwargs:\n    a0: &a0 [1]\n{DOUBLING}",
        "env: {kwargs: {loop: &a [*a]}}",
    ],
    ids=["nested", "doubling", "within itself"],
)
def test_a_file_past_the_limits_is_refused(train, tmp_path, text):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/large.yaml").write_text(text)
    with pytest.raises(UserError, match="nested 32 deep, and have 100,000 values"):
        train("experiment=large", f"hydra.searchpath=['file://{tmp_path}']")


@pytest.mark.parametrize(
    ("override", "limit"), [("env.num_envs=1e7", "65536"), ("eval.episodes=1e11", "10000000")]
)
def test_a_count_past_its_limit_is_refused(train, override, limit):
    with pytest.raises(UserError, match=limit):
        train(override)


def test_episodes_that_nothing_logs_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(collector, "_MOST_KEPT_EPISODES", 5)
    with built_learner("behavior=uniform") as (learner, parts):
        while learner.steps < 1000:
            learner.advance()
        assert len(parts.collector.pop_episodes()) < 8
