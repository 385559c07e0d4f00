"""An agent as one ONNX file, with its preprocessing and its prior inside."""

import copy
import importlib
import json
import logging
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.agent.acting import shown, walk
from softq_torch.core.policy import SoftQ
from softq_torch.core.staged_actions import AutoregressiveFactors
from softq_torch.errors import import_extra
from softq_torch.exporting import standalone
from softq_torch.exporting.legend import legend_of
from softq_torch.networks.entities import EntityNetwork
from softq_torch.spaces.actions import MAX_ACTIONS
from softq_torch.spaces.observations import CHOSEN, MASK, MEMORY
from softq_torch.support.files import replacing

OPSET = 20


class _Standalone(nn.Module):
    def __init__(self, agent: SoftQ, names: list[str]) -> None:
        super().__init__()
        self.agent, self._names = agent, names

    def forward(self, *given: Tensor) -> tuple[Tensor, ...]:
        agent, arrays = self.agent, dict(zip(self._names, given, strict=True))
        safe, is_valid = standalone.screened(agent, arrays)
        noise, is_uniform = standalone.noise_in(agent, arrays)
        is_valid = is_valid if is_uniform is None else is_valid & is_uniform
        best, q, logits = _answers(agent, observations := agent.recall(safe), noise)
        action = standalone.action_values(agent, best)
        parts = [
            action[:, start : start + math.prod(shape)]
            .to(getattr(torch, dtype))
            .reshape(-1, *shape)
            for _, start, shape, dtype in _parts(agent.actions.form)
        ]
        outputs = [_where_valid(is_valid, x) for x in (action, q, logits.softmax(-1))]
        if agent.state_size:
            state = standalone.next_state(agent, observations, best)
            outputs.append(torch.where(is_valid[:, None], state, arrays[MEMORY]))
        is_possible = standalone.has_a_legal_action(agent.actions, arrays)
        outputs.append(is_valid if is_possible is None else is_valid & is_possible)
        return *outputs, *(_where_valid(is_valid, part) for part in parts)


def _answers(
    agent: SoftQ, observations: Mapping[str, Tensor], noise: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the action's number, Q and the policy's logits."""
    if not isinstance(agent.factors, AutoregressiveFactors):
        q, logits = agent.q_and_logits(observations)
        return (logits if noise is None else logits + noise).argmax(-1), *agent.factors.shown(
            q, logits
        )
    best = agent.factors.indices(digits := walk(agent, observations, noise)[0])
    # Each listed action takes a pass of its own, which fine amounts are not worth.
    if agent.factors.stages.levels.any() or math.prod(agent.actions.sizes) > MAX_ACTIONS:
        return best, *agent.q_and_logits({**observations, CHOSEN: digits})
    return best, *shown(agent, observations)


def _where_valid(is_valid: Tensor, values: Tensor) -> Tensor:
    """A caller who does not look at ``valid`` gets no plausible amount."""
    if not values.is_floating_point():
        return values
    return torch.where(is_valid.view(-1, *(1,) * (values.dim() - 1)), values, math.nan)


def _parts(
    form: Mapping[str, Any] | None, name: str = "action"
) -> Iterator[tuple[str, int, Any, str]]:
    """Yield each part of a Dict or Tuple action: its name, first column, shape and dtype."""
    if form and "start" in form:
        yield name, form["start"], form["shape"], form["dtype"]
    for key, part in [*enumerate(form.get("tuple", ())), *form.get("dict", ())] if form else ():
        yield from _parts(part, f"{name}.{key}")


def export_onnx(agent: SoftQ, path: Path, opset: int = OPSET) -> tuple[list[str], list[str]]:
    """Write the file, and return the names of its inputs and of its outputs."""
    for package in "onnx", "onnxscript":
        import_extra(package, "export", "Exporting to ONNX")
    agent = copy.deepcopy(agent)
    for network in agent.modules():
        if isinstance(network, EntityNetwork) and not network.order_matters:
            network.in_order = None  # which would fix the number of rows
    example = agent.observations.example(3, agent.num_actions)
    for name, values in example.items():
        if values.dtype == np.float64 and not standalone.needs_float64(agent):
            example[name] = values.astype(np.float32)
    outputs = ["action", "q_values", "probabilities"]
    if agent.state_size:
        example[MEMORY] = np.zeros((3, agent.state_size), np.float32)
        outputs.append("next_state")
    if agent.needs_draws:
        example[standalone.RANDOM] = np.full((3, math.prod(agent.factors.shape)), 0.5, np.float32)
    outputs += ["valid", *(name for name, *_ in _parts(agent.actions.form))]
    batch = torch.export.Dim("batch")
    axes: dict[str, dict[int, Any]] = {name: {0: batch} for name in example}
    for leaf in filter(lambda leaf: leaf.group, agent.observations.leaves):
        axes[leaf.name][1 + leaf.row_axis] = torch.export.Dim.AUTO
    for name in axes.keys() & {MASK, standalone.RANDOM} if agent.observations.numbered else ():
        axes[name][1] = torch.export.Dim.AUTO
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
    if agent.limits:
        model.metadata_props.add(key="constraints", value=json.dumps(standalone.limits_of(agent)))
    with replacing(path) as file:
        file.write(model.SerializeToString())
    return list(example), outputs
