"""Trying the trainer's parts on this machine's device, with the CPU as the reference."""

import copy
import logging
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from tempfile import TemporaryDirectory
from typing import Any, cast

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from softq_torch.config.job import compose_job
from softq_torch.launch.components import build_parts
from softq_torch.launch.devices import choose_device, using_threads
from softq_torch.launch.envs import build_recipe
from softq_torch.launch.machine_runs import TIMED, moved, speed_beside_the_cpu
from softq_torch.launch.python_api import fit
from softq_torch.learners import ReplayLearner
from softq_torch.learners.base import Learner
from softq_torch.losses.targets import Steps
from softq_torch.plan.making import make_plan
from softq_torch.programs.batches import Batch
from softq_torch.programs.compiled import why_not_for_cpu
from softq_torch.programs.program import Mode
from softq_torch.support import hardware
from softq_torch.support.components import construct
from softq_torch.support.global_streams import seeded_globals

# How far a gradient or a step may be from the CPU's in float32, as a share of its length.
_TOLERANCES = {"fp32": 0.02, "bf16": 0.35}
_STEPS, _LEARNED_RETURN = 20_000, 80


_VECTOR, _SIX = spaces.Box(0, 1, (4,)), spaces.Discrete(6)
# Between them, these have every network and head that learns from a replay.
_KINDS: dict[str, tuple[spaces.Space, spaces.Space, str]] = {
    "a vector": (_VECTOR, _SIX, ""),
    "an image": (spaces.Box(0, 1, (10, 10, 3)), _SIX, ""),
    "a screen": (spaces.Box(0, 255, (40, 40, 1), np.uint8), _SIX, "network.hidden_sizes=[64]"),
    "amounts": (_VECTOR, spaces.Box(0, 1, (2,)), ""),
    "a factored head": (_VECTOR, spaces.MultiDiscrete([3, 4]), "network.actions=factored"),
    "a memory": (_VECTOR, _SIX, "network.memory=true network.head=plain"),
    "a set": (spaces.Box(0, 1, (6, 3)), _SIX, ""),
    "a graph": (spaces.Graph(_VECTOR, _VECTOR), _SIX, "env.max_rows=10 env.max_edges=100"),
}


class _Noise(gym.Env):
    def __init__(self, observations: spaces.Space, actions: spaces.Space) -> None:
        self.observation_space, self.action_space = copy.deepcopy(observations), actions

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        reward, chance = self.np_random.random(2)
        return self.observation_space.sample(), reward, chance < 0.1, False, {}


class _FaultError(Exception):
    pass


def check_machine(
    device_name: str, compiled: bool, times: bool = False, say: Callable[[str], None] = print
) -> bool:
    """Give ``say`` a line for each trial, and return whether all went well."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "gymnasium", "numpy"))
    say(f"Python {platform.python_version()}, {packages}, on {platform.platform()}")
    device = choose_device(device_name)
    say(f"Device: {_describe(device)}")
    trials: dict[str, Callable[[], str]] = {}
    if device_name == "auto" and (reason := hardware.unusable_gpu()):
        trials["the GPU"] = partial(_fail, reason)
    if compiled and device.type == "cpu" and (obstacle := why_not_for_cpu()):
        say(f"{obstacle}, so nothing is compiled.")
        compiled = False
    for precision in _TOLERANCES:
        for mode in [Mode.TAPED, Mode.COMPILED][: 1 + compiled]:
            name = f"updates in {precision}{', compiled' * (mode is Mode.COMPILED)}"
            trials[name] = partial(_compare_updates, device, precision, mode, "a vector")
    for kind in list(_KINDS)[1:]:
        for mode in [Mode.TAPED, Mode.COMPILED][: 1 + (compiled and device.type == "cuda")]:
            name = f"updates with {kind}{', compiled' * (mode is Mode.COMPILED)}"
            trials[name] = partial(_compare_updates, device, "fp32", mode, kind)
    trials["training and resuming"] = partial(_train_and_resume, device)
    for learner in "replay", "offline", "online":
        trials[f"learner={learner}, moved to the CPU and back"] = partial(moved, learner, device)
    for task in TIMED if times else ():
        trials[f"speed on {task}"] = partial(speed_beside_the_cpu, task, device)
    with using_threads(1), _quietly():
        outcomes = [_try(name, trial, say) for name, trial in trials.items()]
    return all(outcomes)


def _try(name: str, trial: Callable[[], str], say: Callable[[str], None]) -> bool:
    try:
        say(f"ok     {name}: {trial()}")
    except Exception as error:  # whatever it is, it is this machine's fault to report
        kind = "" if isinstance(error, _FaultError) else f"{type(error).__name__}: "
        say(f"FAULT  {name}: {kind}{error}")
        return False
    return True


def _fail(reason: str) -> str:
    raise _FaultError(reason)


def _describe(device: torch.device) -> str:
    name = (
        f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"
        if device.type == "cuda"
        else platform.machine()
    )
    return (
        f"{device} ({name}), {'with' if hardware.has_fast_bfloat16(device) else 'no'} fast bfloat16"
    )


def _compare_updates(device: torch.device, precision: str, mode: Mode, kind: str) -> str:
    """The second update shows whether a recording or a graph reads its new batch."""
    cpu = torch.device("cpu")
    with ExitStack() as resources:
        reference = _learner(cpu, "fp32", Mode.EAGER, kind, resources)
        tried = _learner(device, precision, mode, kind, resources)
        with seeded_globals(0):
            for _ in range(40):
                reference.advance()
        batches = [reference.buffer.sample(16, 16, cpu) for _ in range(2)]
        expected, found = _updates(reference, batches, cpu), _updates(tried, batches, device)
    errors = [float((a - b).norm() / b.norm()) for a, b in zip(found, expected, strict=True)]
    verdict = f"the gradient is {errors[0]:.1e} from the CPU's, and the step {errors[1]:.1e}"
    return verdict if all(error <= _TOLERANCES[precision] for error in errors) else _fail(verdict)


def _learner(
    device: torch.device, precision: str, mode: Mode, kind: str, resources: ExitStack
) -> ReplayLearner:
    # Too few steps for the scales to be fitted, or for an update to be made.
    observations, actions, own = _KINDS[kind]
    overrides = (
        f"device={device}",
        f"precision={precision}",
        "env.num_envs=4",
        "experiment=none",
        *own.split(),
    )
    job = compose_job([*overrides, "learner.buffer_size=1000", "learner.warmup_steps=1000"])
    config = job.config()
    with seeded_globals(0):
        recipe = build_recipe(config, partial(_Noise, observations, actions))
        parts = replace(build_parts(make_plan(job, config, recipe), resources), mode=mode)
        learner = construct(config.learner, Learner, "learner", parts=parts)
    assert isinstance(learner, ReplayLearner)
    return learner


def _updates(
    learner: ReplayLearner, batches: list[Batch], device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return the momentum, which is a sum of the gradients, and the change of the weights."""
    before = learner.update.optimizer.state_dict()["weights"]
    for batch in batches:
        observations = {name: x.to(device) for name, x in batch.observations.items()}
        steps = Steps._make(cast(Tensor, x).to(device) for x in batch.steps)
        moved = Batch(observations, steps, batch.valid.to(device))
        learner.update(moved, np.ones(batch.valid.shape[1]), steps=0, progress=0)
    after = learner.update.optimizer.state_dict()
    return after["mean"], after["weights"] - before


def _train_and_resume(device: torch.device) -> str:
    with TemporaryDirectory() as folder:
        settings = {"total_steps": _STEPS, "device": str(device), "hydra.run.dir": folder}
        _, first = fit("CartPole-v1", settings, lambda scalars: scalars["step"] < _STEPS / 2)
        _, result = fit(None, {"resume": folder})
    statuses, best = (first["status"], result["status"]), max(e["mean"] for e in result["evals"])
    if statuses != ("interrupted", "finished") or result["device"].partition(":")[0] != device.type:
        _fail(f"the runs ended as {' and '.join(statuses)}, on {result['device']}")
    speed = result["steps"] / result["train_seconds"]
    verdict = f"CartPole reached {best:.0f}, at {speed:,.0f} steps a second"
    return verdict if best >= _LEARNED_RETURN else _fail(verdict)


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep the runs' own lines out of the report, but not the news of a build."""
    levels = {"softq_torch": logging.ERROR, "softq_torch.programs": logging.INFO}
    before = {name: logging.getLogger(name).level for name in levels}
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)
    try:
        yield
    finally:
        for name, level in before.items():
            logging.getLogger(name).setLevel(level)
