"""A whole update as one launch on a GPU."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

Run = Callable[[], Sequence[Tensor]]


def as_cuda_graph(run: Run, state: Sequence[Tensor], device: torch.device) -> Run:
    """Capture ``run``, which reads and writes only ``state``, and leave that as it was."""
    storages = {tensor.untyped_storage()._cdata: tensor.untyped_storage() for tensor in state}
    saved = [(storage, storage.clone()) for storage in storages.values()]
    graph = torch.cuda.CUDAGraph()
    try:
        with torch.cuda.device(device), torch.no_grad():
            # Libraries choose their kernels and allocate at first use, which a capture forbids.
            side = torch.cuda.Stream()
            side.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(side):
                for _ in range(3):
                    run()
            torch.cuda.current_stream().wait_stream(side)
            with _no_collection(), torch.cuda.graph(graph, stream=side):
                outputs = run()
    finally:
        for storage, before in saved:
            storage.copy_(before)

    def replay(_kept_alive: Run = run) -> Sequence[Tensor]:
        graph.replay()
        return outputs

    return replay


@contextmanager
def _no_collection() -> Iterator[None]:
    """Freeing an earlier graph in the middle of a capture would end that with an error."""
    was_on = gc.isenabled()
    gc.collect()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
