"""A user's prior, recorded as a list of tensor operations.

A checkpoint then holds the prior itself, as plain values, and outlives the code that defined it.
TorchScript and torch.export's own files would do that too, but loading them can run code.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, fx, nn

from softq_torch.core.policy import Percept, Prior
from softq_torch.errors import UserError

_OF_PYTHON = {
    name: getattr(operator, name) for name in ("getitem", "add", "sub", "mul", "floordiv")
}
_REACHING_OUTSIDE = "from_file", "save", "_print"
_ENUMERATIONS = torch.dtype, torch.layout, torch.memory_format


class TracedPrior(Prior):
    """Runs what :func:`trace` returned. Each value is named by its place in one growing list."""

    runs_users_code = True

    def __init__(
        self,
        inputs: Sequence[str],
        constants: Sequence[Tensor],
        operations: Sequence[Any],
        output: int,
    ) -> None:
        super().__init__()
        self._inputs, self._output = inputs, output
        self._constants = [f"constant_{index}" for index in range(len(constants))]
        for name, values in zip(self._constants, constants, strict=True):
            self.register_buffer(name, values, persistent=False)
        self._operations = [(_Operation(name), args, kwargs) for name, args, kwargs in operations]

    def forward(self, percept: Percept) -> Tensor:
        values = [getattr(self, name) for name in self._constants]
        values += [percept.observations[name] for name in self._inputs]

        def decoded(item: Any) -> Any:
            if isinstance(item, list):
                return [decoded(entry) for entry in item]
            if not isinstance(item, dict):
                return item
            if "value" in item:
                return values[item["value"]]
            return _enumeration(item["torch"]) if "torch" in item else percept.tau.device

        for operation, args, kwargs in self._operations:
            values.append(
                operation.function(*decoded(args), **{k: decoded(v) for k, v in kwargs.items()})
            )
        return values[self._output].float()


def trace(module: nn.Module, example: Mapping[str, Tensor]) -> dict[str, Any]:
    """Return :class:`TracedPrior`'s arguments for a module of ``example``'s tensors, in order."""
    batch = torch.export.Dim("batch", min=1)
    shapes = (tuple({0: batch} for _ in example),)
    with torch.no_grad():
        program = torch.export.export(module, tuple(example.values()), dynamic_shapes=shapes)
    program = program.run_decompositions({})
    stored = program.state_dict | program.constants
    specs = program.graph_signature.input_specs
    places = {spec.arg.name: place for place, spec in enumerate(specs)}  # constants come first

    def encoded(item: Any) -> Any:
        if isinstance(item, fx.Node):
            return {"value": places[item.name]}
        if isinstance(item, list | tuple):
            return [encoded(entry) for entry in item]
        if isinstance(item, _ENUMERATIONS):
            return {"torch": str(item).removeprefix("torch.")}
        return {"device": None} if isinstance(item, torch.device) else item

    operations = []
    for node in program.graph.nodes:
        if node.op == "call_function" and node.users:
            name = node.target.__name__
            _Operation(name)
            operations.append(
                [name, encoded(node.args), {k: encoded(v) for k, v in node.kwargs.items()}]
            )
            places[node.name] = len(places)
    return {
        "inputs": list(example),
        "constants": [stored[spec.target].detach().clone() for spec in specs if spec.target],
        "operations": operations,
        "output": places[program.graph_signature.user_outputs[0]],
    }


class _Operation:
    """One of PyTorch's own tensor operations, by name. Nothing else can be named."""

    def __init__(self, name: str) -> None:
        packet, _, overload = name.partition(".")
        found = getattr(getattr(torch.ops.aten, packet, None), overload, None)
        allowed = isinstance(found, torch._ops.OpOverload) and packet not in _REACHING_OUTSIDE
        if not (allowed or name in _OF_PYTHON):
            raise UserError(f"A prior cannot use '{name}'. Write it with plain tensor operations.")
        self.function: Callable[..., Any] = _OF_PYTHON.get(name) or found  # type: ignore[assignment]

    def __deepcopy__(self, memo: Any) -> "_Operation":
        return self


def _enumeration(name: str) -> Any:
    value = vars(torch).get(name)
    if not isinstance(value, _ENUMERATIONS):
        raise UserError(f"A stored prior names torch.{name}, which is no dtype or layout.")
    return value
