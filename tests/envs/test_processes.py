"""Copies in processes of their own, on this machine or through Ray."""

import ipaddress
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial

import numpy as np
import psutil
import pytest
import torch

import softq_torch
from softq_torch import UserError
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.plan.inspection import inspect_env
from tests.helpers import ROOT, brief, same_weights, start, stop_at
from tests.quiz import Quiz
from tests.simulators import Launcher, note, notes

APART = "env.vectorization=subprocess"


def survivors(folder):
    processes = []
    for pid in set(np.ravel(notes(folder / "pids"))) - {str(os.getpid())}:
        with suppress(psutil.NoSuchProcess):
            processes.append(psutil.Process(int(pid)))
    deadline = time.monotonic() + 20
    while processes and time.monotonic() < deadline:
        with suppress(psutil.NoSuchProcess):
            processes = [p for p in processes if p.is_running() and p.status() != "zombie"]
        psutil.wait_procs(processes, 0.1)
    return processes


class Dice(Quiz):
    def __init__(self, path=None):
        if path:
            note(path, random.random(), np.random.random(), torch.rand(1).item())

    def mark(self, action):
        return random.random() + np.random.random() + torch.rand(1).item()


def test_each_copy_has_its_own_global_generators_and_resumes_exactly(train, tmp_path):
    whole = train(APART, env=partial(Dice, tmp_path / "draws"))[1]["run_dir"]
    draws = np.ravel(notes(tmp_path / "draws"))
    assert len(set(draws)) == len(draws) >= 12
    part = train(APART, "log.every_steps=50", env=Dice, callback=stop_at(100))[1]["run_dir"]
    softq_torch.fit(Dice, {"resume": part})
    assert same_weights(whole, part)


@pytest.mark.parametrize("vectorization", ["sync", "subprocess"])
def test_each_copy_is_made_once_with_a_number_of_its_own(train, tmp_path, vectorization):
    settings = "env.index_kwarg=port", "env.kwargs.port=5000", "eval.env_kwargs.seconds=0"
    env = lambda **kwargs: Launcher(tmp_path, **kwargs)  # noqa: E731
    result = train(f"env.vectorization={vectorization}", *settings, "eval.episodes=9", env=env)[1]
    ports = sorted(int(path.name[5:]) for path in tmp_path.glob("port-*"))
    assert ports == list(range(5000, 5006 if vectorization == "subprocess" else 5005))
    assert "5000" not in result["env_name"]
    assert notes(tmp_path / "ends") == [[str(-signal.SIGTERM)]] * len(ports)
    assert not survivors(tmp_path)


def test_an_envs_own_processes_take_signals_and_end_with_the_run(train, tmp_path):
    class Careless(Launcher):
        def __init__(self):
            super().__init__(tmp_path)
            helper = multiprocessing.Process(target=signal.pause)
            helper.start()
            helper.terminate()
            helper.join()
            assert helper.exitcode == -signal.SIGTERM

        def close(self):
            pass

    train(APART, env=Careless)
    assert str(os.getpid()) not in np.ravel(notes(tmp_path / "pids"))
    assert not survivors(tmp_path)


def test_nothing_outlives_a_trainer_that_is_killed(tmp_path):
    env = "env.id=tests.simulators:LauncherSimulator-v0", f"env.kwargs.folder={tmp_path}"
    with start("train", *brief(*env, "env.kwargs.hang_at=40", APART), cwd=tmp_path) as trainer:
        while not (tmp_path / "hangs").exists():
            assert trainer.poll() is None
            psutil.wait_procs([psutil.Process(trainer.pid)], 0.1)
        trainer.kill()
    assert not survivors(tmp_path)
    assert len(notes(tmp_path / "ends")) == 3


def test_copies_that_share_a_world_are_found(train):
    class OneWorld(Quiz):
        world = {}  # noqa: RUF012
        answer = property(lambda s: s.world["answer"], lambda s, a: s.world.update(answer=a))

    def is_found(*settings, env):
        return any(APART in warning for warning in train(*settings, env=env)[1]["warnings"])

    class OneClock(Quiz):
        clock = [0]  # noqa: RUF012

        def info(self):
            self.clock[0] = self.asked and self.clock[0] + 1
            assert self.clock[0] == self.asked
            return {}

    assert is_found(env=OneWorld)
    assert inspect_env(EnvRecipe("clock", num_envs=2, factory=OneClock)).shares_state
    assert not is_found(APART, env=OneWorld)
    assert not is_found(env=Dice)


def test_ray_gives_the_same_run_stays_on_loopback_and_outlives_a_worker(
    train, tmp_path, monkeypatch
):
    ray = pytest.importorskip("ray")
    env = partial(Launcher, tmp_path)
    settings = "env.num_envs=2", "eval.episodes=0", "log.every_steps=100"
    addresses, values = set(), []

    def kill_a_worker(scalars, run):
        values.append(run.policy.q_values([1, 0, 0]).tolist())
        if len(values) == 2 and ray.is_initialized():
            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    links = process.net_connections()
                    addresses.update(end.ip for c in links for end in (c.laddr, c.raddr) if end)
            run.set_attr("seconds", 1e-6)
            os.kill(int(notes(tmp_path / "pids")[-1][0]), signal.SIGKILL)
        if len(values) == 3 and ray.is_initialized():
            assert run.get_attr("seconds") == [1e-6] * 2

    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    with tempfile.TemporaryDirectory() as home:  # short, since Ray keeps sockets there
        monkeypatch.setenv("RAY_TMPDIR", home)
        monkeypatch.setenv("HOME", home)
        on_ray = "env.vectorization=ray", "env.restarts=1"
        result = train(*on_ray, *settings, env=env, callback=kill_a_worker)[1]
    assert result["status"] == "finished"
    assert any("Ray worker" in warning for warning in result["warnings"])
    assert not ray.is_initialized()
    assert not survivors(tmp_path)
    assert addresses
    assert all(ipaddress.ip_address(ip.removeprefix("::ffff:")).is_loopback for ip in addresses)
    train(*settings, env=env, callback=kill_a_worker)
    assert values[1] == values[4]


def test_what_a_vector_form_cannot_do_is_refused(train):
    with pytest.raises(UserError, match=r"cannot take env\.restarts"):
        train("env.vectorization=native", "env.restarts=1")


SCRIPT = """
import gymnasium as gym, softq_torch, sys, torch
from tests.helpers import brief
from tests.quiz import Quiz

torch.cuda.device_count = lambda: 1

class Fresh(gym.Wrapper):
    def reset(self, **arguments):
        assert "only_in_the_parent" not in vars(sys.modules["__main__"])
        return self.env.reset(**arguments)

only_in_the_parent = print("The script ran.")
gym.register("Own-v0", lambda: Quiz())
keys = "env.vectorization=subprocess env.num_envs=1 eval.episodes=0 env.wrappers=[__main__.Fresh]"
print(softq_torch.fit("Own-v0", brief(*keys.split(), "device=cpu"), quiet=True)[1]["status"])
"""


def test_with_a_gpu_a_worker_is_no_fork_and_needs_no_guard_in_the_script(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "text": True}
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, **options)
    assert done.stdout.splitlines() == ["The script ran.", "finished"], done.stderr
