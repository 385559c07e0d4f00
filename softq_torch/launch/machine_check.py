"""Trying the trainer's parts on this machine's device, with the CPU as the reference."""

import logging
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from softq_torch.config.job import compose_job
from softq_torch.launch.build import build_parts
from softq_torch.launch.devices import choose_device, using_threads
from softq_torch.launch.envs import build_recipe
from softq_torch.launch.python_api import fit
from softq_torch.learners import ReplayLearner
from softq_torch.learners.base import Learner
from softq_torch.programs.compiled import why_not_for_cpu
from softq_torch.programs.program import Mode
from softq_torch.replay.buffer import Batch
from softq_torch.runs.randomness import seeded_globals
from softq_torch.support import hardware
from softq_torch.support.components import construct

# How far a gradient or a step may be from the CPU's in float32, as a share of its length.
_TOLERANCES = {"fp32": 0.02, "bf16": 0.35}
_STEPS, _LEARNED_RETURN = 20_000, 80


class _FaultError(Exception):
    pass


def check_machine(device_name: str, compiled: bool) -> bool:
    """Print a line for each trial, and return whether all went well."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "gymnasium", "numpy"))
    print(f"Python {platform.python_version()}, {packages}, on {platform.platform()}")
    device = choose_device(device_name)
    print(f"Device: {_describe(device)}")
    trials: dict[str, Callable[[], str]] = {}
    if device_name == "auto" and (reason := hardware.unusable_gpu()):
        trials["the GPU"] = partial(_fail, reason)
    if compiled and device.type == "cpu" and (obstacle := why_not_for_cpu()):
        print(f"{obstacle}, so nothing is compiled.")
        compiled = False
    for precision in _TOLERANCES:
        for mode in [Mode.TAPED, Mode.COMPILED][: 1 + compiled]:
            name = f"an update in {precision}{', compiled' * (mode is Mode.COMPILED)}"
            trials[name] = partial(_compare_updates, device, precision, mode)
    trials["training and resuming"] = partial(_train_and_resume, device)
    with using_threads(1), _quietly():
        outcomes = [_try(name, trial) for name, trial in trials.items()]
    return all(outcomes)


def _try(name: str, trial: Callable[[], str]) -> bool:
    try:
        print(f"ok     {name}: {trial()}", flush=True)
    except Exception as error:  # whatever it is, it is this machine's fault to report
        kind = "" if isinstance(error, _FaultError) else f"{type(error).__name__}: "
        print(f"FAULT  {name}: {kind}{error}", flush=True)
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


def _compare_updates(device: torch.device, precision: str, mode: Mode) -> str:
    with ExitStack() as resources:
        reference = _learner(torch.device("cpu"), "fp32", Mode.EAGER, resources)
        tried = _learner(device, precision, mode, resources)
        with seeded_globals(0):
            for _ in range(40):
                reference.advance()
        batch = reference.buffer.sample(16, 16, torch.device("cpu"))
        moved = Batch.from_tensors(
            list(batch.observations), [x.to(device) for x in batch.tensors()]
        )
        expected, found = _one_update(reference, batch), _one_update(tried, moved)
    errors = [float((a - b).norm() / b.norm()) for a, b in zip(found, expected, strict=True)]
    verdict = f"the gradient is {errors[0]:.1e} from the CPU's, and the step {errors[1]:.1e}"
    return verdict if all(error <= _TOLERANCES[precision] for error in errors) else _fail(verdict)


def _learner(
    device: torch.device, precision: str, mode: Mode, resources: ExitStack
) -> ReplayLearner:
    # Too few steps for the scales to be fitted, or for an update to be made.
    overrides = f"device={device}", f"precision={precision}", "env.num_envs=4"
    config = compose_job(overrides).config()
    with seeded_globals(0):
        parts = replace(build_parts(config, build_recipe(config), resources), mode=mode)
        learner = construct(config.learner, Learner, "learner", parts=parts)
    assert isinstance(learner, ReplayLearner)
    return learner


def _one_update(learner: ReplayLearner, batch: Batch) -> tuple[Tensor, Tensor]:
    """Return the momentum, which is a multiple of the gradient, and the change of the weights."""
    before = learner.update.optimizer.state_dict()["weights"]
    learner.update(batch, np.ones(batch.valid.shape[1]), steps=0)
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
