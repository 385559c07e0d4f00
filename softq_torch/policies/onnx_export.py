"""An agent as one ONNX file, with its preprocessing and its prior inside."""

import copy
import importlib
import json
import logging
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.agent.base import SoftQ
from softq_torch.agent.stages import shown, walk
from softq_torch.errors import import_extra
from softq_torch.networks.inputs import VectorInput
from softq_torch.networks.staged_rows import StagedRows
from softq_torch.networks.things import ThingsNetwork
from softq_torch.policies.legend import legend_of
from softq_torch.spaces.actions import MAX_ACTIONS, ActionSpec, StagedActions
from softq_torch.spaces.observations import CHOSEN, MASK, MEMORY, RECALLED
from softq_torch.support.files import replacing

OPSET = 20


class _Standalone(nn.Module):
    def __init__(self, agent: SoftQ, names: list[str]) -> None:
        super().__init__()
        self.agent, self._names = agent, names

    def forward(self, *arrays: Tensor) -> tuple[Tensor, ...]:
        agent = self.agent
        observations = agent.recall(dict(zip(self._names, arrays, strict=True)))
        if isinstance(agent.rows, StagedRows):
            best = agent.rows.indices(digits := walk(agent, observations)[0])
            # Each listed action takes a pass of its own, which fine amounts are not worth.
            if agent.rows.stages.levels.any() or math.prod(agent.actions.sizes) > MAX_ACTIONS:
                q, logits = agent.q_and_logits({**observations, CHOSEN: digits})
            else:
                q, logits = shown(agent, observations)
        else:
            q, logits = agent.q_and_logits(observations)
            best = logits.argmax(-1)
            q, logits = agent.rows.shown(q, logits)
        first = agent.actions.table[:1].tolist()  # of Discrete actions, however many there are
        action = best + first[0] if agent.observations.numbered else _values(agent.actions, best)
        outputs = action, q, logits.softmax(-1)
        if RECALLED not in observations:
            return outputs
        count = agent.actions.dimensions
        previous = best.reshape(-1, count) + 1.0
        return *outputs, torch.cat([observations[RECALLED][:, :-count], previous], 1)


def _values(actions: ActionSpec, indices: Tensor) -> Tensor:
    """``ActionSpec.values``, in tensors."""
    if actions.table.dtype.kind == "U":  # the caller looks the word up
        return indices
    table, shape = (
        torch.tensor(actions.table),
        actions.values(np.zeros(actions.index_shape, int)).shape,
    )
    if not isinstance(actions, StagedActions):
        return table[indices + torch.tensor(actions.row_starts)].reshape(-1, *shape)
    lows, highs, steps = map(torch.tensor, actions.grid)
    values = torch.where(indices + 1 < torch.tensor(actions.counts), lows + indices * steps, highs)
    values = torch.where(torch.tensor(actions.is_whole), values.long().double(), values)
    return values.to(table.dtype).reshape(-1, *shape)


def _needs_float64(agent: SoftQ) -> bool:
    """Whether float32 would round some input by more than a thousandth of its deviation."""
    parts = (part for part in agent.modules() if isinstance(part, VectorInput))
    return any(
        (part.centre.abs() * part.gain).max() > 2**14
        for part in parts
        if part.centre.dtype == torch.float64
    )


def export_onnx(agent: SoftQ, path: Path, opset: int = OPSET) -> tuple[list[str], list[str]]:
    """Write the file, and return the names of its inputs and of its outputs."""
    for package in "onnx", "onnxscript":
        import_extra(package, "export", "Exporting to ONNX")
    agent = copy.deepcopy(agent)
    for network in agent.modules():
        if isinstance(network, ThingsNetwork) and not network.order_matters:
            network.in_order = None  # which would fix the number of rows
    example = agent.observations.example(3, agent.num_actions)
    for name, values in example.items():
        if values.dtype == np.float64 and not _needs_float64(agent):
            example[name] = values.astype(np.float32)
    outputs = ["action", "q_values", "probabilities"]
    if agent.state_size:
        example[MEMORY] = np.zeros((3, agent.state_size), np.float32)
        outputs.append("next_state")
    batch = torch.export.Dim("batch")
    axes: dict[str, dict[int, Any]] = {name: {0: batch} for name in example}
    for leaf in filter(lambda leaf: leaf.group, agent.observations.leaves):
        axes[leaf.name][1 + leaf.row_axis] = torch.export.Dim.AUTO
    if agent.observations.numbered and MASK in axes:
        axes[MASK][1] = torch.export.Dim.AUTO
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            _Standalone(agent, list(example)).eval(),
            tuple(map(torch.from_numpy, example.values())),
            input_names=list(example),
            output_names=outputs,
            dynamic_shapes=(tuple(axes.values()),),
            opset_version=opset,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    # An older runtime refuses a file whose format is newer than its operators need.
    model.ir_version = importlib.import_module("onnx").helper.find_min_ir_version_for(
        model.opset_import, True
    )
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of whoever exported it
    legend = json.dumps(legend_of(agent.observations, agent.actions))
    model.metadata_props.add(key="legend", value=legend)
    with replacing(path) as file:
        file.write(model.SerializeToString())
    return list(example), outputs
