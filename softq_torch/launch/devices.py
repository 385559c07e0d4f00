"""Where a run computes, in which precision, and whether it compiles."""

import ctypes
import itertools
import logging
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from softq_torch.config.schema import Config
from softq_torch.core.value import Agent
from softq_torch.errors import UserError
from softq_torch.programs.compiled import why_not_for_cpu
from softq_torch.programs.program import Mode
from softq_torch.support import hardware

log = logging.getLogger(__name__)

# Weights times the states in an update. One core does this in about the time that a GPU takes to
# launch an update's kernels.
_WORK_FOR_A_GPU = 3e7
# With fewer, a first build would take longer than it saves.
_UPDATES_WORTH_COMPILING = 30_000


def choose_device(name: str) -> torch.device:
    if name == "auto":
        if reason := hardware.unusable_gpu():
            log.warning(f"THIS RUN IS ON THE CPU: {reason}")
        return torch.device("cuda" if torch.cuda.is_available() and not reason else "cpu")
    kind, _, index = name.partition(":")
    if name != "cpu" and not (kind == "cuda" and (not index or index.isdigit())):
        raise UserError(f"device={name} is not a device. Use auto, cpu, cuda or cuda:N.")
    if kind == "cuda" and int(index or 0) >= (count := torch.cuda.device_count()):
        advice = "Use device=auto, or check the driver and, in Docker, --gpus all."
        if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
            advice = f"CUDA_VISIBLE_DEVICES is '{visible}'. Unset it, or use device=auto."
        raise UserError(
            f"device={name}, but PyTorch {torch.__version__} sees {count} CUDA devices. "
            + (hardware.unusable_gpu() or advice)
        )
    if kind == "cuda" and (reason := hardware.unusable_gpu(int(index or 0))):
        raise UserError(f"device={name}, but {reason}")
    return torch.device(name)


def suits_a_gpu(agent: Agent, states_at_once: int) -> bool:
    work = states_at_once * sum(parameter.numel() for parameter in agent.parameters())
    return work >= _WORK_FOR_A_GPU or (agent.observations.has_image and states_at_once > 1)


@contextmanager
def computing_on(device: torch.device, seed: int) -> Iterator[None]:
    """Make a GPU the current one, seed it, and settle TF32. A checkpoint holds its random state.

    Convolutions are hidden layers, and use it. Matrix products give the Q-values, and do not.
    """
    with _exact_products():
        if device.type != "cuda":
            yield
            return
        convolutions = torch.backends.cudnn.conv  # type: ignore[attr-defined]
        before, convolutions.fp32_precision = convolutions.fp32_precision, "tf32"
        callers = torch.cuda.get_rng_state(device)  # which also starts CUDA
        try:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
                yield
        finally:
            torch.cuda.set_rng_state(callers, device)
            convolutions.fp32_precision = before


@contextmanager
def _exact_products() -> Iterator[None]:
    """PyTorch has an old switch and new ones, and raises an error wherever they disagree."""
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    new, old = [backend.fp32_precision for backend in backends], "highest"
    with suppress(RuntimeError):  # the caller has used only the new ones
        old = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(old)
        for backend, precision in zip(backends, new, strict=True):
            backend.fp32_precision = precision


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def sharing_gpus(device: str, folder: Path) -> Iterator[None]:
    """Show this process one GPU, so that the processes that share ``folder`` spread over them all.

    It must be entered before CUDA is first used.
    """
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = (
        list(map(str, range(torch.cuda.device_count()))) if visible is None else visible.split(",")
    )
    if device not in ("auto", "cuda") or len(gpus) < 2:
        yield
        return
    # The lowest free seat, and not the job's number: jobs end in any order.
    for seat in itertools.count():
        try:
            taken = FileLock(folder / f"gpu-seat-{seat}").acquire(blocking=False)
        except Timeout:
            continue
        with taken:
            os.environ["CUDA_VISIBLE_DEVICES"] = gpus[seat % len(gpus)].strip()
            yield
        return


def keep_freed_memory() -> None:
    """glibc would hand each large tensor back to the system, and fault its pages in anew."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 256 << 20)
        mallopt(mmap_threshold, 32 << 20)


def choose_bfloat16(config: Config, device: torch.device) -> bool:
    fast = hardware.has_fast_bfloat16(device)
    if config.precision == "bf16" and not fast:
        log.warning(
            f"This {'GPU' if device.type == 'cuda' else 'CPU'} has no bfloat16 instructions, so "
            "precision=bf16 is emulated, and can be many times slower. Use precision=auto or fp32."
        )
    has_batches = "batch_size" in config.learner
    return config.precision == "bf16" or (config.precision == "auto" and fast and has_batches)


def choose_mode(config: Config, agent: Agent) -> Mode:
    """The choice never looks at the cache, whose state would then change a run's rounding."""
    if config.debug:
        return Mode.EAGER
    # A GPU with no compiler still has its graphs.
    obstacle = None if agent.device.type == "cuda" else why_not_for_cpu()
    is_ours = agent.is_recordable and not config.learner.get("loss_terms")
    is_ours = is_ours and config.target["_target_"].startswith("softq_torch.losses.")
    if config.compile is True:
        if obstacle:
            raise UserError(f"compile=true: {obstacle}. Set compile=false.")
        return Mode.COMPILED if is_ours else Mode.CHECKED_AND_COMPILED
    is_long = config.compile == "auto" and _updates(config) >= _UPDATES_WORTH_COMPILING
    if agent.device.type == "cpu" and agent.observations.has_image:
        is_long = False  # the time is in the convolutions, which are compiled code already
    if not is_ours:
        if is_long:
            log.info("With code of your own in the update, it is compiled only with compile=true.")
        return Mode.EAGER
    if is_long and obstacle:
        log.info(f"{obstacle}, so this run is not compiled.")
    return Mode.COMPILED_IF_POSSIBLE if is_long and not obstacle else Mode.TAPED


def _updates(config: Config) -> int:
    learner = config.learner
    if "batch_size" not in learner:
        return 0
    sampled = learner["batch_size"] * learner["sequence_length"]
    return config.total_steps // learner.get("update_every_steps", sampled)
