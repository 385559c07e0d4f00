"""The quick paths are held to the plain one."""

import multiprocessing
import os
import signal
import time
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from filelock import FileLock

import softq_torch
from softq_torch import UserError
from softq_torch.config.keys import CONF_DIR
from softq_torch.programs import cache, compiled, program
from softq_torch.programs.cache import cached
from softq_torch.programs.program import Mode, Program
from softq_torch.programs.tape import Tape
from tests import toys
from tests.helpers import ROOT, checkpoint, same_weights, stop_at, toy

WIDE = "network.hidden_sizes=[33,33]"  # just enough for Muon, and with gaps between the matrices
EARLIER = ROOT / "tests/fixtures/format_1/run"


def in_mode(monkeypatch, mode):
    monkeypatch.setattr("softq_torch.launch.components.choose_mode", lambda *_: mode)


@pytest.mark.parametrize(
    "overrides",
    [
        *([f"target={path.stem}"] for path in sorted((CONF_DIR / "target").iterdir())),
        ["prior=fixed", "prior.probs=[1,2]", "learner.target_network=hard"],
        ["prior=cloned", "learner.target_network=polyak", WIDE],
        ["prior=checkpoint", f"prior.path={EARLIER}"],
        ["prior._target_=tests.toys.lean", "network._target_=tests.toys.TinyNetwork"],
        [*toy("Spaces", observations="nested"), "prior=ema"],
        toy("Spaces", observations="channels_first"),
        toy("Masked"),
        ["prior=ema", *toy("Spaces", actions="uneven"), "behavior=directed", "network.memory=true"],
        ["network.memory=true", "behavior=directed", *toy("Masked"), "prior=cloned"],
        ["behavior=directed", "network.memory=true", *toy("Spaces", observations="nested")],
        ["env.id=tests.quiz:FinedQuiz-v0"],
        ["network=linear"],
        ["network=table", "env.id=FrozenLake-v1"],
        ["precision=bf16", WIDE],
        ["learner=offline", f"dataset={EARLIER.with_name('data.npz')}"],
    ],
    ids=lambda overrides: overrides[0],
)
def test_a_tape_learns_the_same_bits(train, monkeypatch, overrides):
    runs = []
    for mode in Mode.EAGER, Mode.TAPED:
        for space in toys.OBSERVATION_SPACES.values():
            space.seed(0)
        in_mode(monkeypatch, mode)
        runs.append(train(*overrides)[1])
    assert runs[0]["updates"] > 5
    assert same_weights(*(run["run_dir"] for run in runs))


def test_compiled_runs_learn_the_same_resume_exactly_and_share_their_builds(
    train, monkeypatch, tmp_path, capsys
):
    monkeypatch.setenv("SOFTQ_CACHE", str(tmp_path / "cache"))
    common = *toy("Masked"), WIDE, "prior=ema", "log.every_steps=50"
    cold, plain = train(*common, "compile=true")[1]["run_dir"], train(*common)[1]["run_dir"]
    assert "Compiling the update" in capsys.readouterr().out
    ours, expected = (checkpoint(run)["policy"]["weights"] for run in (cold, plain))
    assert all(torch.allclose(ours[name], expected[name], atol=2e-4) for name in expected)

    monkeypatch.setattr(compiled, "_build", pytest.fail)
    warm = train(*common, "compile=true", callback=stop_at(150))[1]["run_dir"]
    softq_torch.fit(None, {"resume": warm})
    assert same_weights(cold, warm)
    other = train(*common, "compile=true", "seed=1", "learner.lr=0.01")[1]["run_dir"]
    assert not same_weights(cold, other)
    assert not [*tmp_path.glob("run*/**/*.pt2"), *tmp_path.glob("run*/**/*.so")]


def test_a_build_is_keyed_by_the_operations_and_their_shapes(monkeypatch):
    keys = []
    monkeypatch.setattr(compiled, "cached", lambda key, _: keys.append(key) or 1 / 0)
    for size, factor in (3, 2), (3, 2), (4, 2), (3, 5):
        values = torch.rand(size)
        with pytest.raises(ZeroDivisionError):
            compiled.compile_for_cpu(Tape(lambda v=values, f=factor: [v * f]), "a product")
    assert (keys[0] == keys[1], len(set(keys))) == (True, 3)


class Branching(toys.TinyNetwork):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


class ThroughNumpy(toys.TinyNetwork):
    def forward(self, x):
        return super().forward(torch.from_numpy(np.tanh(x.numpy())))


@pytest.mark.parametrize("network", ["Branching", "ThroughNumpy"])
def test_a_network_that_cannot_be_recorded_trains_but_is_not_compiled(train, network):
    own = f"network._target_={__name__}.{network}"
    assert train(own)[1]["status"] == "finished"
    with pytest.raises(UserError, match="cannot record"):
        train(own, "compile=true")


def test_recording_changes_nothing_and_playing_does():
    total = torch.zeros(4)
    tape = Tape(lambda: [total[1:3].add_(1)])
    assert not total.any()
    tape.function()(*tape.state)
    assert total.tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("mode", [Mode.EAGER, Mode.TAPED])
def test_a_program_reads_new_arrays_also_after_it_is_recorded_again(mode):
    factor = [2]
    scaled = Program(lambda x: [x * factor[0], None], mode, "it", variant=lambda: factor[0])
    for factor[0], value in (2, 1.0), (2, 5.0), (3, 7.0), (3, 9.0):
        answer, nothing = scaled.of_arrays([np.array([value])], torch.device("cpu"))
        assert (answer.item(), nothing) == (factor[0] * value, None)


def test_a_failed_build_ends_only_a_run_that_asked_for_it(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("SOFTQ_CACHE", str(tmp_path))
    monkeypatch.setattr(compiled, "_build", lambda *_: 1 / 0)
    [doubled] = Program(lambda x: [2 * x], Mode.COMPILED_IF_POSSIBLE, "it")(torch.ones(2))
    assert doubled.tolist() == [2, 2]
    assert "goes on without it" in caplog.text
    with pytest.raises(UserError, match="compile=false"):
        Program(lambda x: [2 * x], Mode.COMPILED, "it")(torch.ones(2))


def use_the_cache(builds, die=False):
    def build(path):
        with builds.open("a") as file:
            file.write("x")
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("code", "whole")
            time.sleep(0.2)
            if die:
                os.kill(os.getpid(), signal.SIGKILL)

    with cached("key", build) as path, zipfile.ZipFile(path) as archive:
        assert archive.read("code") == b"whole"


def test_the_cache_outlives_a_kill_and_damage_and_builds_once_for_many(monkeypatch, tmp_path):
    monkeypatch.setenv("SOFTQ_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    builds, fork = tmp_path / "builds", multiprocessing.get_context("fork")
    for count, die, code in (1, True, -9), (3, False, 0):
        jobs = [fork.Process(target=use_the_cache, args=(builds, die)) for _ in range(count)]
        for step in "start", "join":
            for job in jobs:
                getattr(job, step)()
        assert [job.exitcode for job in jobs] == [code] * count
    assert builds.read_text() == "xx"
    [kept] = tmp_path.glob("cache/*.pt2")
    kept.write_bytes(kept.read_bytes().replace(b"whole", b"holey"))
    use_the_cache(builds)
    assert builds.read_text() == "xxx"


def test_a_cache_that_cannot_be_written_costs_only_a_build(monkeypatch, tmp_path, caplog):
    (tmp_path / "home").touch()  # root could write to a folder that is merely read-only
    monkeypatch.setenv("SOFTQ_CACHE", str(tmp_path / "home/cache"))
    use_the_cache(tmp_path / "builds")
    assert "cannot be written" in caplog.text


def test_nothing_is_compiled_on_windows_where_the_loader_empties_the_temporary_folder(monkeypatch):
    monkeypatch.setattr(compiled.sys, "platform", "win32")
    monkeypatch.setattr(compiled, "cached", lambda *_: pytest.fail("a package was about to load"))
    with pytest.raises(UserError, match="temporary folder"):
        Program(lambda x: [x + 1], Mode.COMPILED, "it")(torch.ones(1))
    lenient = Program(lambda x: [x + 1], Mode.COMPILED_IF_POSSIBLE, "it")
    assert lenient(torch.ones(1))[0] == 2


def test_a_stuck_lock_is_waited_out_and_the_cache_is_pruned(monkeypatch, tmp_path):
    monkeypatch.setenv("SOFTQ_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_LONGEST_WAIT_SECONDS", 0.1)
    monkeypatch.setattr(cache, "_MOST_KEPT", 1)
    use_the_cache(tmp_path / "builds")
    [kept] = tmp_path.glob("*.pt2")
    os.utime(kept.rename(tmp_path / f"{'0' * 32}.pt2"), (0, 0))
    with FileLock(kept.with_suffix(".lock")):
        use_the_cache(tmp_path / "builds")
    assert list(tmp_path.glob("*.pt2")) == [kept]


def test_a_gpus_way_of_compiling_keeps_its_graphs_in_our_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("SOFTQ_CACHE", str(tmp_path))
    monkeypatch.delenv("TORCHINDUCTOR_CACHE_DIR", raising=False)
    weights = torch.eye(2)
    run = compiled.compile_in_process(
        Tape(lambda: [weights.copy_(weights @ weights + weights @ weights) @ weights]), "it"
    )
    assert run()[0].tolist() == [[4, 0], [0, 4]]
    assert list(tmp_path.glob("inductor/fxgraph/*"))


def test_a_failure_of_triton_leaves_the_cuda_graph(monkeypatch, caplog):
    monkeypatch.setattr(program.hardware, "has_triton", lambda *_: True)
    monkeypatch.setattr(program, "compile_in_process", lambda *_: 1 / 0)
    monkeypatch.setattr(program, "as_cuda_graph", lambda run, *_: ("a graph of", run))
    on_a_gpu = Program(lambda x: [x], Mode.COMPILED, "it")
    on_a_gpu._inputs = [SimpleNamespace(device=torch.device("cuda"))]
    assert on_a_gpu._compiled(Tape(list), print) == ("a graph of", print)
    assert "ZeroDivisionError" in caplog.text
