import re

import pytest

import softq_torch
from softq_torch.config.job import compose_job
from tests.agent.test_factored import DIALS, FACTORED
from tests.helpers import checkpoint, same_weights, stop_at, toy

LANDER, MAZE = "env.id=LunarLanderContinuous-v3", "env.id=MiniGrid-Empty-8x8-v0"
MOMENT = "total_steps=6", "eval.episodes=0"


@pytest.mark.parametrize(
    ("overrides", "preset", "target", "behavior"),
    [
        ([LANDER], "control", "retrace", "persistent"),
        ([LANDER, "env.action_bins=5"], "control", "soft_q_lambda", "persistent"),
        ([LANDER, "target=retrace"], "control", "retrace", "persistent"),
        (toy("Spaces", observations="grey", actions="box"), "control", "retrace", "persistent"),
        ([DIALS, FACTORED], "control", "retrace", "persistent"),
        ([LANDER, "experiment=many_dimensions"], "many_dimensions", "peng", "persistent"),
        ([LANDER, FACTORED, "target=soft_q_lambda"], "control", "soft_q_lambda", "persistent"),
        ([LANDER, "experiment=null"], "none", "soft_q_lambda", "persistent"),
        ([LANDER, "learner=online"], None, "soft_q_lambda", "persistent"),
        ([DIALS], None, "soft_q_lambda", "persistent"),
        (["env.id=Pendulum-v1", "env.action_bins=9"], None, "soft_q_lambda", "persistent"),
        ([MAZE], "sparse", "soft_q_lambda", "directed"),
        ([MAZE, "behavior=boltzmann"], "sparse", "soft_q_lambda", "boltzmann"),
        ([MAZE, "experiment=memory"], "sparse+memory", "soft_q_lambda", "directed"),
        ([MAZE, "experiment=few_steps"], "sparse+few_steps", "soft_q_lambda", "directed"),
        (["env.id=tests.fixtures.envs:StoredBoard-v0"], "sparse", "soft_q_lambda", "directed"),
    ],
)
def test_a_preset_is_taken_where_it_suits_and_announced(
    train, capsys, overrides, preset, target, behavior
):
    config = checkpoint(train(*MOMENT, *overrides)[1]["run_dir"])["config"]
    assert [config["choices"][key] for key in ("experiment", "target", "behavior")] == [
        preset,
        target,
        behavior,
    ]
    assert config["target"]["_target_"].endswith(target.replace("peng", "lambda_return"))
    assert config["behavior"]["_target_"].lower().endswith(behavior)
    announced = re.search(r"Preset: +(\w+), as .*\[experiment=none", capsys.readouterr().out)
    taken = None if preset in (None, "none", "many_dimensions") else preset.partition("+")[0]
    assert (announced and announced[1]) == taken


@pytest.mark.parametrize(
    "default", ["learner=replay", "behavior=persistent", "network=auto", "prior=auto", "tau=auto"]
)
def test_typing_a_default_changes_nothing(train, default):
    plain, typed = (checkpoint(train(*MOMENT, LANDER, *o)[1]["run_dir"]) for o in ([], [default]))
    assert typed["config"] == plain["config"]


def test_presets_add_up_and_the_later_one_wins(train):
    config = checkpoint(train(*MOMENT, "experiment=[control,sparse,memory]")[1]["run_dir"])[
        "config"
    ]
    assert config["auto_tau"]["max"] == 2
    assert config["behavior"]["_target_"].endswith("Directed")
    assert (config["network"]["memory"], config["target"]["lam"]) == (True, 0.6)


def test_it_equals_naming_the_preset_keeps_what_was_typed_and_resumes_exactly(train):
    typed = (
        LANDER,
        FACTORED,
        "gamma=0.995",
        "target.lam=0.5",
        "learner.update_every_steps=3",
        "log.every_steps=50",
    )
    named = train("experiment=control", *typed)[1]["run_dir"]
    taken = train(*typed, callback=stop_at(200))[1]["run_dir"]
    softq_torch.fit(None, [f"resume={taken}"])
    assert checkpoint(taken)["config"] == checkpoint(named)["config"]
    assert same_weights(taken, named)


def test_a_log_with_no_probabilities_is_not_refused_for_a_target_that_nobody_named(train, tmp_path):
    rows = "".join(f"{step % 2},1,2,3,1,{int(step % 4 == 3)}\n" for step in range(40))
    (log := tmp_path / "log.csv").write_text(f"obs,action_0,action_1,action_2,reward,done\n{rows}")
    result = train(DIALS, "env.kwargs.sizes=[7,7,7]", f"dataset={log}")[1]
    stored = checkpoint(result["run_dir"])
    assert "sizes" in stored["policy"]["blueprint"]["actions"]
    assert stored["config"]["choices"]["target"] == "soft_q_lambda"


def test_a_file_with_a_plus_in_its_name_is_one_preset(tmp_path):
    (folder := tmp_path / "experiment").mkdir()
    (folder / "fast+short.yaml").write_text("total_steps: 7")
    (folder / "mine.yaml").write_text("experiment: [fast+short, memory]")
    job = compose_job(["experiment=mine"], str(tmp_path))
    assert (job.config().total_steps, job.config().network["memory"]) == (7, True)
    assert compose_job(["experiment=fast+short"], str(tmp_path)).presets == ["fast+short"]


@pytest.mark.parametrize(("env", "recency"), [(LANDER, 1), ("env.id=Pendulum-v1", 2)])
def test_only_several_dimensions_get_the_more_even_replay(train, env, recency):
    config = checkpoint(train(*MOMENT, env)[1]["run_dir"])["config"]
    assert config["choices"]["experiment"] == "control"
    assert config["learner"]["recency"] == recency
