"""No GPU is at hand, so these use a stand-in device, or stand-ins for what CUDA reports."""

import subprocess
import sys

import pytest
import torch

import softq_torch
from softq_torch import UserError
from softq_torch.agent.building import build_agent
from softq_torch.config.job import compose_job
from softq_torch.launch import devices, machine_check
from softq_torch.launch.devices import choose_device, suits_a_gpu
from softq_torch.launch.resuming import resumed_config
from softq_torch.programs.program import Mode
from softq_torch.support import hardware
from tests.helpers import ROOT, built_learner, checkpoint, toy

CUDA = torch.device("cuda")
ON_THE_STAND_IN = [
    "experiment=sparse network.memory=true env.id=tests.toys:ToySpaces-v0 "
    "env.kwargs.actions=uneven env.kwargs.observations=int_matrix",
    "network.hidden_sizes=[32,64] learner.target_network=hard",
    "prior=cloned learner.target_network=polyak target=retrace",
    "prior=fixed prior.probs=[1,2] env.frame_stack=2",
    " ".join([*toy("Spaces", observations="nested"), "prior=ema"]),
    " ".join(toy("Spaces", observations="channels_first")),
    " ".join(toy("Masked")),
    "env.id=tests.quiz:FinedQuiz-v0",
    "env.id=FrozenLake-v1 network=table",
    "env.id=tests.networks.test_entities:Offers-v0 env.kwargs.form=stacked",
    "env.id=tests.learners.test_limits:SixValues-v0 constraints.cost=5",
    "env.id=tests.learners.test_hindsight:Walk-v0",
    "env.id=Pendulum-v1 learner.loss_terms=[softq_torch.learners.ValueHead]",
    "learner=offline dataset=tests/fixtures/format_1/data.npz",
    "learner=online network.hidden_sizes=[4]",
]


def in_a_process(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)


def test_the_trainer_runs_and_resumes_on_a_device_that_refuses_cpu_tensors(tmp_path):
    done = in_a_process("-m", "tests.stand_in", str(tmp_path), *ON_THE_STAND_IN)
    assert done.stdout.splitlines() == ["finished standin:0"] * len(ON_THE_STAND_IN), done.stderr
    stored = softq_torch.load(tmp_path / "1")
    assert stored.act([0, 0, 0, 0]) in (0, 1)


def test_the_stand_in_does_refuse_them():
    code = "from tests.stand_in import *; torch.ones(2).to(DEVICE) + torch.ones(2)"
    assert "stray CPU tensor" in in_a_process("-c", code).stderr


@pytest.fixture
def card(monkeypatch):
    def card(capability, count=1):
        answers = {
            "is_available": True,
            "device_count": count,
            "get_device_capability": capability,
            "get_device_name": "A card",
            "get_arch_list": ["sm_75", "sm_80", "sm_120", "compute_120"],
        }
        for name, answer in answers.items():
            monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)

    return card


def test_auto_is_loud_about_a_card_that_it_cannot_use(card, monkeypatch, tmp_path, caplog):
    tool = tmp_path / "nvidia-smi"
    tool.write_text("#!/bin/sh\necho 'Tesla T4, 535.1'\n")
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert choose_device("auto").type == "cpu"
    assert "ON THE CPU: Tesla T4, with driver 535.1" in caplog.text
    with pytest.raises(UserError, match="TORCH_BUILD"):
        choose_device("cuda")
    card((6, 1))
    assert choose_device("auto").type == "cpu"
    assert "A card is too old" in caplog.text
    with pytest.raises(UserError, match="too old"):
        choose_device("cuda")
    card((7, 5))
    assert choose_device("auto").type == "cuda"
    card((13, 0))
    assert choose_device("cuda").type == "cuda"  # by the PTX
    card((9, 0))
    with pytest.raises(UserError, match=r"too new .* later CUDA"):
        choose_device("cuda")


def test_hidden_cards_are_no_fault_of_the_driver(monkeypatch, caplog):
    monkeypatch.setattr(hardware.shutil, "which", lambda name: pytest.fail("the driver was asked"))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert choose_device("auto").type == "cpu"
    assert not caplog.text
    with pytest.raises(UserError, match="CUDA_VISIBLE_DEVICES is ''"):
        choose_device("cuda")


def test_a_callers_precision_of_products_is_set_aside_and_given_back(train):
    seen = []
    torch.set_float32_matmul_precision("medium")
    try:
        train(callback=lambda _: seen.append(torch.backends.cuda.matmul.allow_tf32))
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert set(seen) == {False}


def test_a_command_with_no_compiler_behind_it_is_none(monkeypatch):
    monkeypatch.setenv("CXX", "false")
    assert devices.why_not_for_cpu()


@pytest.mark.parametrize(("capability", "fast"), [((7, 5), False), ((8, 6), True)])
def test_bfloat16_is_chosen_and_compiled_only_on_a_card_that_has_it(
    card, caplog, monkeypatch, capability, fast
):
    card(capability)
    monkeypatch.setattr(hardware.importlib.util, "find_spec", lambda name: name)
    assert (hardware.has_triton(CUDA, True), hardware.has_triton(CUDA, False)) == (fast, True)
    monkeypatch.undo()
    card(capability)
    assert devices.choose_bfloat16(compose_job(["experiment=minatar"]).config(), CUDA) == fast
    assert devices.choose_bfloat16(compose_job(["precision=bf16"]).config(), CUDA)
    assert ("emulated" in caplog.text) != fast


@pytest.mark.parametrize(("features", "fast"), [(["avx2"], False), (["avx512_bf16"], True)])
def test_a_presets_precision_follows_the_cpu(monkeypatch, features, fast):
    monkeypatch.setattr(hardware, "cpu_features", lambda: features)
    config = compose_job(["experiment=atari"]).config()
    assert devices.choose_bfloat16(config, torch.device("cpu")) == fast


@pytest.mark.parametrize(
    ("overrides", "states", "suits"),
    [
        ([], 256, False),
        (["network.hidden_sizes=[512,512]"], 256, True),
        (["env.id=MinAtar/Breakout-v1"], 128, True),
        (["env.id=MinAtar/Breakout-v1"], 1, False),
    ],
)
def test_a_small_network_is_left_on_the_cpu(overrides, states, suits):
    with built_learner(*overrides) as (_, parts):
        assert suits_a_gpu(parts.agent, states) == suits


@pytest.mark.parametrize(("count", "device"), [(2, "cuda:1"), (1, "auto")])
def test_a_resume_keeps_its_card_if_that_is_there(train, card, count, device):
    stored = checkpoint(train()[1]["run_dir"])
    stored["config"]["device"] = "cuda:1"
    card((8, 0), count)
    assert resumed_config(compose_job([]), stored).device == device


def test_only_a_long_run_compiles_by_default_and_only_with_a_compiler(train, monkeypatch, caplog):
    agent = build_agent(checkpoint(train()[1]["run_dir"])["policy"]["blueprint"])
    short, long = (compose_job([f"total_steps={steps}"]).config() for steps in (1e5, 1e6))
    assert devices.choose_mode(short, agent) is Mode.TAPED
    assert devices.choose_mode(long, agent) is Mode.COMPILED_IF_POSSIBLE
    monkeypatch.setenv("CXX", "no-such-compiler")
    with caplog.at_level("INFO", "softq_torch"):
        assert devices.choose_mode(long, agent) is Mode.TAPED
    assert "no C++ compiler" in caplog.text


def test_the_check_passes_here_and_fails_on_a_wrong_update(monkeypatch, capsys, tmp_path):
    done = in_a_process("-m", "softq_torch.check", "compile=false", f"to={tmp_path}/check.txt")
    assert (done.returncode, done.stdout.count("\nok ")) == (0, 13), done.stdout
    assert (tmp_path / "check.txt").read_text() == done.stdout
    assert "steps a second" in done.stdout
    monkeypatch.setattr(machine_check, "_train_and_resume", lambda *_: "left out")
    played = softq_torch.programs.tape.Tape.function
    monkeypatch.setattr(
        "softq_torch.programs.tape.Tape.function",
        lambda tape: lambda *state: [played(tape)(*state), played(tape)(*state)][1],
    )
    assert not machine_check.check_machine("cpu", compiled=False)
    assert "FAULT  updates in fp32" in capsys.readouterr().out
