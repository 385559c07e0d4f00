"""Keeping a caller's modes and generators apart from ours."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

from softq_torch.support.global_streams import global_state, set_global_state
from softq_torch.support.turns import taking_turns


@contextmanager
def isolated() -> Iterator[None]:
    """Compute as a fresh process would, whatever mode the caller is in."""
    with ExitStack() as modes:
        modes.enter_context(taking_turns(_process_settings))
        modes.enter_context(torch.inference_mode(False))
        modes.enter_context(torch.enable_grad())
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            modes.enter_context(torch.autocast(device, enabled=False))
        if torch.get_default_device().type != "cpu":
            modes.enter_context(torch.device("cpu"))
        modes.enter_context(np.errstate(all="warn", under="ignore"))
        torch.set_default_dtype(torch.float32)
        yield


def _process_settings() -> Callable[[], None]:
    streams, threads, dtype = global_state(), torch.get_num_threads(), torch.get_default_dtype()
    logger, filters = logging.getLogger("softq_torch"), warnings.filters
    handlers, level, propagate = list(logger.handlers), logger.level, logger.propagate

    def restore() -> None:
        set_global_state(streams)
        torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)
        logger.handlers, logger.propagate, warnings.filters = list(handlers), propagate, filters
        logger.setLevel(level)

    return restore
