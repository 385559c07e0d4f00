"""An agent as one ONNX file, with its preprocessing and its prior inside."""

import logging
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.agent.base import SoftQ
from softq_torch.errors import import_extra
from softq_torch.networks.inputs import VectorInput
from softq_torch.spaces.observations import MEMORY, RECALLED
from softq_torch.support.files import replacing


class _Standalone(nn.Module):
    table: Tensor
    starts: Tensor

    def __init__(self, agent: SoftQ, names: list[str]) -> None:
        super().__init__()
        self.agent, self._names = agent, names
        self.register_buffer("table", torch.from_numpy(agent.actions.table))
        self.register_buffer("starts", torch.from_numpy(agent.actions.row_starts))
        self._action_shape = agent.actions.values(np.zeros(agent.actions.index_shape, int)).shape

    def forward(self, *arrays: Tensor) -> tuple[Tensor, ...]:
        observations = self.agent.recall(dict(zip(self._names, arrays, strict=True)))
        q, logits = self.agent.q_and_logits(observations)
        best = logits.argmax(-1)
        q, logits = self.agent.rows.shown(q, logits)
        action = self.table[best + self.starts].reshape(-1, *self._action_shape)
        outputs = action, q, logits.softmax(-1)
        if RECALLED not in observations:
            return outputs
        count = self.agent.rows.count
        previous = best.reshape(-1, count) + 1.0
        return *outputs, torch.cat([observations[RECALLED][:, :-count], previous], 1)


def _needs_float64(agent: SoftQ) -> bool:
    """Whether float32 would round some input by more than a thousandth of its deviation."""
    parts = (part for part in agent.modules() if isinstance(part, VectorInput))
    return any(
        (part.centre.abs() * part.gain).max() > 2**14
        for part in parts
        if part.centre.dtype == torch.float64
    )


def export_onnx(agent: SoftQ, path: Path) -> tuple[list[str], list[str]]:
    """Write the file, and return the names of its inputs and of its outputs."""
    for package in "onnx", "onnxscript":
        import_extra(package, "export", "Exporting to ONNX")
    example = agent.observations.example(3, agent.num_actions)
    for name, values in example.items():
        if values.dtype == np.float64 and not _needs_float64(agent):
            example[name] = values.astype(np.float32)
    outputs = ["action", "q_values", "probabilities"]
    if agent.state_size:
        example[MEMORY] = np.zeros((3, agent.state_size), np.float32)
        outputs.append("next_state")
    batch = torch.export.Dim("batch")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            _Standalone(agent, list(example)).eval(),
            tuple(map(torch.from_numpy, example.values())),
            input_names=list(example),
            output_names=outputs,
            dynamic_shapes=(tuple({0: batch} for _ in example),),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of whoever exported it
    with replacing(path) as file:
        file.write(model.SerializeToString())
    return list(example), outputs
