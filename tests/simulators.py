"""Envs with the habits of real simulators."""

import os
import subprocess
import time
from pathlib import Path

import gymnasium as gym

from tests.quiz import Quiz


def note(path, *values):
    with Path(path).open("a") as file:
        print(*values, file=file)


def notes(path):
    return [line.split() for line in Path(path).read_text().splitlines()]


class Flaky(Quiz):
    """Fails where an episode's seed decides, in one episode of ``one_in``, and stays broken."""

    level = 0

    def __init__(self, how="raise", where="step", one_in=8):
        self.how, self.where, self.one_in = how, where, one_in
        self.is_doomed = False

    def reset(self, *, seed=None, options=None):
        first = super().reset(seed=seed)
        self.is_doomed |= seed > 100 and seed % self.one_in == 0  # never while it is inspected
        self.fail_if("reset")
        return first

    def mark(self, action):
        if self.asked == 3:
            self.fail_if("step")
        return 1.0

    def fail_if(self, where):
        if not (self.is_doomed and where == self.where):
            return
        if self.how == "die":
            os._exit(7)
        if self.how == "hang":
            time.sleep(1000)
        if self.how == "run_out":
            next(iter([]))
        raise ConnectionResetError("the simulator went away")


class Launcher(Quiz):
    """Holds a port, starts a simulator, and hangs at its step number ``hang_at``."""

    def __init__(self, folder, port=None, hang_at=None, seconds=0.0):
        self.folder, self.hang_at, self.seconds = Path(folder), hang_at, seconds
        if port is not None:
            (self.folder / f"port-{port}").touch(exist_ok=False)  # it never comes free
        self.simulator = subprocess.Popen(["sleep", "300"])
        note(self.folder / "pids", os.getpid(), self.simulator.pid)

    def mark(self, action):
        if self.age == self.hang_at:
            (self.folder / "hangs").touch()
        time.sleep(1000 if self.age == self.hang_at else self.seconds)
        return super().mark(action)

    def close(self):
        self.simulator.terminate()
        note(self.folder / "ends", self.simulator.wait())


for env in Flaky, Launcher:
    gym.register(f"{env.__name__}Simulator-v0", env)
