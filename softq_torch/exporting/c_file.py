"""An agent as one C99 file, with no dependency but libm and no allocation."""

import json
import math
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from softq_torch.agent.acting import walk
from softq_torch.core.policy import SoftQ
from softq_torch.core.staged_actions import AutoregressiveFactors
from softq_torch.core.value import Agent
from softq_torch.errors import NotRecordableError, UserError
from softq_torch.exporting import standalone
from softq_torch.exporting.c_program import block
from softq_torch.exporting.c_tracing import Tracer
from softq_torch.spaces.leaves import describe
from softq_torch.spaces.naming import action_dimensions, input_names
from softq_torch.spaces.observations import AGENT_NUMBER, MASK, MEMORY
from softq_torch.support.files import replacing

_NETWORKS = "softq_torch.networks.MLP", "softq_torch.networks.ConvNet"  # an MLP, with no image
_BAD_INPUT, _NO_LEGAL_ACTION, _OVERFLOW = 1, 2, 3
_WHOLE_FLOATS = 2**24
_NO_FAST_MATH = """\
#ifdef __FAST_MATH__
#error "Compile without -ffast-math, which drops the checks for NaN."
#endif"""
_WITHIN = """\
static long long softq_within(long long index, long long size) {
    if (index < 0) index += size;
    return index < 0 ? 0 : index < size ? index : size - 1;
}
"""


def export_c(agent: SoftQ, path: Path, names: Sequence[str] = ()) -> str:
    """Write the file, and return its function's declaration. ``names`` are those of the inputs."""
    _require_suitable(agent)
    sizes = {"obs": sum(math.prod(leaf.shape) for leaf in agent.observations.leaves)}
    sizes["action"] = np.size(agent.actions.values(np.zeros(agent.actions.index_shape, int)))
    sizes |= {"mask": agent.num_actions} if agent.observations.mask_source else {}
    sizes |= {"state": agent.state_size} if agent.state_size else {}
    sizes |= {"random": math.prod(agent.factors.shape)} if agent.needs_draws else {}
    try:
        constants, body, stack_bytes = _traced(agent, sizes).program.text()
    except NotRecordableError as error:
        raise UserError(
            f"The policy's prior uses the operation '{error}', which has no C form here. Export "
            "to=policy.onnx."
        ) from None
    arguments = (f"{'const ' * (name not in ('action', 'state'))}float *{name}" for name in sizes)
    declaration = f"int softq_act({', '.join(arguments)})"
    comment = "\n".join(f" * {line}".rstrip() for line in _legend(agent, sizes, names, stack_bytes))
    parts = [
        f"/* {declaration};\n *\n{comment}\n */",
        "#include <math.h>",
        _NO_FAST_MATH,
        "\n".join(f"#define SOFTQ_{name.upper()}_SIZE {size}" for name, size in sizes.items()),
        constants,
        _WITHIN * ("softq_within" in body),
        f"{declaration};\n{declaration} {block(body, 'return 0;')}\n",
    ]
    with replacing(path) as file:
        file.write("\n\n".join(filter(None, parts)).encode("ascii"))
    return declaration


def _require_suitable(agent: SoftQ) -> None:
    onnx = "Export to=policy.onnx, which takes every network."
    for leaf in agent.observations.leaves:
        if leaf.group or leaf.kind == "image":
            network = "EntityNetwork" if leaf.group else "ConvNet"
            raise UserError(
                f"A C file holds an MLP, and this policy's {network} reads {describe(leaf)}. {onnx}"
            )
    for part in agent.modules():
        if (
            isinstance(part, Agent)
            and (name := part.blueprint["network"]["_target_"]) not in _NETWORKS
        ):
            raise UserError(f"A C file holds an MLP, and this policy's network is {name}. {onnx}")
    for kind in map(type, agent.modules()):  # whose code may leave PyTorch, unseen
        if not kind.__module__.startswith(("softq_torch.", "torch.nn.")):
            raise UserError(f"A C file cannot hold the policy's {kind.__qualname__}. {onnx}")
    if standalone.needs_float64(agent):
        raise UserError(
            "A C file takes floats, and an input of this policy is too far from 0 for their seven "
            f"digits, as a timestamp is. Train with its offset taken away. Or: {onnx}"
        )
    ends = [np.zeros(agent.actions.index_shape, int), np.array(agent.actions.sizes) - 1]
    values = agent.actions.values(
        np.array(ends) if agent.actions.index_shape else np.array([0, -1])
    )
    if values.dtype.kind in "iu" and np.abs(values).max() > _WHOLE_FLOATS:
        raise UserError(
            f"A C file gives floats, which cannot hold an action of {values.max()}. {onnx}"
        )


@torch.no_grad()
def _traced(agent: SoftQ, sizes: dict[str, int]) -> Tracer:
    tracer, leaves = Tracer(), agent.observations.leaves
    given = {name: tracer.argument(name, torch.ones(1, size)) for name, size in sizes.items()}
    with tracer:
        flat = given["obs"].split([math.prod(leaf.shape) for leaf in leaves], 1)
        arrays = {x.name: own.view(1, *x.shape) for x, own in zip(leaves, flat, strict=True)}
        arrays |= {MASK: given["mask"] > 0} if "mask" in given else {}
        arrays |= {MEMORY: given["state"]} if "state" in given else {}
        safe, is_valid = standalone.screened(agent, arrays)
        noise, is_uniform = standalone.noise_in(agent, given)
        is_valid = is_valid if is_uniform is None else is_valid & is_uniform
        is_possible = standalone.has_a_legal_action(agent.actions, arrays)
    tracer.refuse_unless(is_valid, _BAD_INPUT)
    if is_possible is not None:
        tracer.refuse_unless(is_possible, _NO_LEGAL_ACTION)
    with tracer:
        observations = agent.recall(safe)
        if isinstance(agent.factors, AutoregressiveFactors):
            digits, logits = walk(agent, observations, noise)
            best = agent.factors.indices(digits)
        else:
            logits = agent.logits(observations)
            best = (logits if noise is None else logits + noise).argmax(-1)
        are_numbers, outputs = logits.isnan().any().logical_not(), {}
        outputs["action"] = standalone.action_values(agent, best)
        if agent.state_size:
            outputs["state"] = standalone.next_state(agent, observations, best)
    tracer.refuse_unless(are_numbers, _OVERFLOW)
    for name, values in outputs.items():
        tracer.copy_out(name, values)
    return tracer


def _legend(
    agent: SoftQ, sizes: dict[str, int], declared: Sequence[str], stack_bytes: int
) -> Iterator[str]:
    spec, actions = agent.observations, agent.actions
    kind = "drawn" if agent.needs_draws else "greedy"
    yield from textwrap.wrap(
        f"The {kind} action of a policy that softq_torch trained. It returns 0, or else "
        f"{_BAD_INPUT} for an input that is not finite or not one of its categories, "
        f"{_NO_LEGAL_ACTION} for a mask that allows nothing, or {_OVERFLOW} if an input was so "
        "large that the network overflowed. Then it has written nothing. It keeps no state of its "
        f"own, and takes about {stack_bytes:,} bytes of stack. Link it with -lm.",
        96,
    )
    yield ""
    names, place = input_names(spec, declared), 0
    for leaf in spec.leaves:
        for entry, name in enumerate(names[leaf.name]):
            words, meaning = spec.agents if leaf.name == AGENT_NUMBER else leaf.words, ""
            if leaf.kind == "categorical":
                meaning = f", a whole number from {leaf.low[entry]:.0f} to {leaf.high[entry]:.0f}"
            meaning += ", or NAN if it is missing" * (entry in leaf.missing)
            yield f"obs[{place}]: {_quoted(name)}{meaning}{_numbered(words)}"
            place += 1
    words = actions.table.tolist() if actions.table.dtype.kind == "U" else ()
    for place, dimension in enumerate(action_dimensions(actions)):
        yield f"action[{place}]: {_quoted(dimension.name or 'action')}{_numbered(words)}"
    if "mask" in sizes:
        each = "value of each dimension in turn" if actions.index_shape else "action"
        order = ", the last dimension fastest" * (
            not actions.index_shape and len(actions.sizes) > 1
        )
        yield f"mask[{sizes['mask']}]: 1 if it is legal and 0 if not, for each {each}{order}"
    if "state" in sizes:
        yield f"state[{sizes['state']}]: the memory. Fill it with 0 at the start of each episode."
    if "random" in sizes:
        yield f"random[{sizes['random']}]: new uniform numbers from 0 to 1 at each call."
    for name, own in standalone.limits_of(agent).items():
        price = own["multiplier"]
        yield f"Its limit on {_quoted(name)} is {own['limit']:g}, at the multiplier {price:.3g}."


def _numbered(words: Sequence[str]) -> str:
    return "".join(f", {number} for {_quoted(word)}" for number, word in enumerate(words))


def _quoted(text: str) -> str:
    """Return it as JSON text that can neither end the comment, open one, nor be a trigraph."""
    return json.dumps(text).replace("*", "\\u002a").replace("??", "?\\u003f")
