"""From the config's prior to one that a checkpoint can hold."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from softq_torch.config.schema import Config
from softq_torch.envs.inspection import Specs
from softq_torch.errors import UserError
from softq_torch.launch.stored import stored_policy
from softq_torch.priors.basic import AutoPrior, Prior, in_float32
from softq_torch.priors.checkpoint import CheckpointPrior
from softq_torch.priors.rule import RulePrior
from softq_torch.priors.traced import trace
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.support.components import construct, locate

UNIFORM = {"_target_": "softq_torch.policies.UniformPrior"}


def refunds_kl(config: Config) -> bool:
    is_auto = config.tau == "auto" and locate(config.prior["_target_"], "prior") is AutoPrior
    return is_auto and not config.auto_tau.charge_kl


def storable_prior(spec: dict[str, Any], specs: Specs) -> tuple[dict[str, Any], dict[str, Tensor]]:
    component = locate(spec["_target_"], "prior._target_")
    if component is AutoPrior:  # the two differ only in training
        return UNIFORM, {}
    if component is CheckpointPrior:
        if spec["path"] is None:
            raise UserError("prior=checkpoint needs prior.path, a run's folder or a checkpoint.")
        source = stored_policy("prior.path", spec["path"], specs)
        return spec | {"blueprint": source["blueprint"]}, source["weights"]
    if component is RulePrior:
        if spec["function"] is None:
            raise UserError("prior=rule needs prior.function, such as prior.function=shop.rule.")
        rule, name = (
            locate(spec["function"], "prior.function"),
            f"prior.function={spec['function']}",
        )
        return spec | {"traced": _traced(rule, specs[0], name, "amounts", specs[1].dimensions)}, {}
    if isinstance(component, type) and issubclass(component, Prior):
        return spec, {}
    if isinstance(component, type):
        function: Any = construct(spec, nn.Module, "prior", num_actions=len(specs[1])).eval()
    else:
        function = partial(component, **{k: v for k, v in spec.items() if k != "_target_"})
    name = f"prior._target_={spec['_target_']}"
    traced = _traced(function, specs[0], name, "log-probabilities or logits", len(specs[1]))
    return {"_target_": "softq_torch.policies.TracedPrior", **traced}, {}


class _OfArrays(nn.Module):
    """Hands a user's prior the observation in the env's own structure."""

    def __init__(self, function: Callable[[Any], Tensor], spec: ObservationSpec) -> None:
        super().__init__()
        self.function, self._paths = function, [leaf.path for leaf in spec.leaves]

    def forward(self, *arrays: Tensor) -> Tensor:
        root: dict[Any, Any] = {}
        for path, array in zip(self._paths, arrays, strict=True):
            node, (*parents, last) = root, ("obs", *path)
            for key in parents:
                node = node.setdefault(key, {})
            node[last] = array
        return self.function(root["obs"])


def _traced(
    function: Callable[[Any], Tensor], spec: ObservationSpec, name: str, what: str, width: int
) -> dict[str, Any]:
    rows = 5
    example = spec.example(rows)
    tensors = in_float32({leaf.name: torch.from_numpy(example[leaf.name]) for leaf in spec.leaves})
    module = _OfArrays(function, spec)
    given = module(*tensors.values())  # an error in the user's code shows here, with its traceback
    shapes = [(rows, width), *[(rows,)] * (what == "amounts" and width == 1)]
    if not isinstance(given, Tensor) or given.shape not in shapes:
        got = list(given.shape) if isinstance(given, Tensor) else type(given).__name__
        raise UserError(
            f"{name} returned {got} for {rows} observations. It must return a tensor of "
            f"{what}, [N, {width}]."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            return trace(module, tensors)
    except (RuntimeError, TypeError) as error:
        raise UserError(
            f"{name} cannot be recorded for the checkpoint: {str(error).splitlines()[0]}\n"
            "Write it with tensor operations on the whole batch: torch.where in place of if, and "
            "no loops over the batch, .item() or NumPy."
        ) from None
