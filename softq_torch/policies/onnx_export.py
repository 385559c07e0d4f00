"""An agent as one ONNX file, with its preprocessing and its prior inside."""

import logging
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from softq_torch.agent.agent import Agent
from softq_torch.errors import import_extra
from softq_torch.support.files import replacing

OUTPUTS = ["action", "q_values", "probabilities"]


class _Standalone(nn.Module):
    table: Tensor

    def __init__(self, agent: Agent, names: list[str]) -> None:
        super().__init__()
        self.agent, self._names = agent, names
        self.register_buffer("table", torch.from_numpy(agent.actions.table))

    def forward(self, *arrays: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        observations = dict(zip(self._names, arrays, strict=True))
        logits = self.agent.logits(observations)  # not from Q: V would round away the smallest gaps
        return self.table[logits.argmax(-1)], self.agent(observations)[0], logits.softmax(-1)


def export_onnx(agent: Agent, path: Path) -> list[str]:
    """Write the file, and return the names of its inputs."""
    for package in "onnx", "onnxscript":
        import_extra(package, "export", "Exporting to ONNX")
    example = agent.observations.example(3, agent.num_actions)
    batch = torch.export.Dim("batch")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            _Standalone(agent, list(example)).eval(),
            tuple(map(torch.from_numpy, example.values())),
            input_names=list(example),
            output_names=OUTPUTS,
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
    return list(example)
