"""Muon and Adam with gradient clipping, on all of an agent's weights as one vector."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

ALIGNMENT = 16  # floats. A GPU's fast kernels, and a CPU's, want their operands at multiples of it.

_BETAS = 0.9, 0.99
_EPSILON = 1e-11
# Narrower layers read the observation or give the values, and their directions differ in worth.
_NARROWEST_MATRIX = 32
# Jordan et al. 2024's polynomial. They apply it five times; three learn as well here.
_NEWTON_SCHULZ = 3.4445, -4.7750, 2.0315
_NEWTON_SCHULZ_STEPS = 3
# A full-rank step's root mean square, in learning rates. Adam's is about 0.2.
_MUON_STEP_SIZE = 0.4


def flatten_in_place(parameters: Sequence[nn.Parameter], alignment: int = 1) -> Tensor:
    """Move the parameters into one vector, which is returned, and leave them as views of it.

    A small network's cost is its number of tensor operations, and this way clipping, Adam and
    averaging take one each. Each starts at a multiple of ``alignment``.
    """
    sizes = [_padded(parameter.numel(), alignment) for parameter in parameters]
    flat = parameters[0].new_zeros(sum(sizes))
    for parameter, part in zip(parameters, flat.split(sizes), strict=True):
        parameter.data = part[: parameter.numel()].view_as(parameter).copy_(parameter.detach())
    return flat


def _padded(size: int, alignment: int = ALIGNMENT) -> int:
    return -(-size // alignment) * alignment


def orthogonalize(matrices: Tensor, dtype: torch.dtype) -> Tensor:
    """Keep the singular vectors of each matrix ``[N, R, C]``, and bring the values nearer to 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalize(matrices.mT, dtype).mT
    norms = torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
    matrices = (matrices / norms.clamp_min(_EPSILON)).to(dtype)
    linear, cubic, quintic = _NEWTON_SCHULZ
    if matrices.shape[2] >= 2 * matrices.shape[1] and dtype == torch.float32:
        return _through_the_gram(matrices)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = torch.bmm(matrices, matrices.mT)
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=linear)
    return matrices


def _through_the_gram(matrices: Tensor) -> Tensor:
    """The same steps on the small square X·Xᵀ, so that a wide X is multiplied twice, not six times.

    bfloat16 has too few digits for it.
    """
    linear, cubic, quintic = _NEWTON_SCHULZ
    gram, product = torch.bmm(matrices, matrices.mT), None
    identity = torch.eye(gram.shape[1], device=gram.device)
    for left in reversed(range(_NEWTON_SCHULZ_STEPS)):
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic).add(
            identity, alpha=linear
        )
        product = factor if product is None else torch.bmm(factor, product)
        if left:
            gram = torch.bmm(torch.bmm(factor, gram), factor)
    assert product is not None
    return torch.bmm(product, matrices)


class Optimizer:
    """Adam, or with ``muon`` Muon for the hidden layers' matrices and Adam for the rest.

    Muon steps about equally far in every direction of a matrix's momentum, so the small gaps
    between actions are learned beside the large drift of the values. Both are written out because
    the steps of ``torch.optim`` are graph breaks, and take operations for each parameter.
    """

    def __init__(
        self, module: nn.Module, max_grad_norm: float | None, muon: bool, bfloat16: bool = False
    ) -> None:
        groups = _matrices_by_shape(module) if muon else {}
        matrices = [matrix for group in groups.values() for matrix in group]
        taken = set(map(id, matrices))
        others = [p for p in module.parameters() if p.requires_grad and id(p) not in taken]
        # In this order, the matrices of one shape are one batch, with no copying.
        self.parameters = others + matrices
        self.weights = flatten_in_place(self.parameters, ALIGNMENT)
        self._shapes = [(len(group), *shape) for shape, group in groups.items()]
        self._sizes = [sum(_padded(p.numel()) for p in part) for part in (others, *groups.values())]
        self._gaps = [
            self.weights.new_zeros(_padded(p.numel()) - p.numel()) for p in self.parameters
        ]
        self._used = torch.cat(
            [torch.arange(_padded(p.numel())) < p.numel() for p in self.parameters]
        )
        self._max_grad_norm = max_grad_norm
        self._dtype = torch.bfloat16 if bfloat16 else torch.float32
        self._mean = torch.zeros_like(self.weights)
        self._mean_square = self.weights.new_zeros(self._sizes[0])

    @staticmethod
    def rates(lr: float, count: int) -> tuple[float, float]:
        """Return Muon's rate and Adam's for step number ``count``, from 1."""
        return lr, lr * (1 - _BETAS[1] ** count) ** 0.5 / (1 - _BETAS[0] ** count)

    def step(self, gradients: Iterator[Tensor], rates: Tensor) -> Tensor:
        """Take a gradient for each parameter, descend, and return their norm before clipping."""
        pairs = zip(self._gaps, gradients, strict=False)
        gradient = torch.cat([x for gap, part in pairs for x in (part.flatten(), gap) if len(x)])
        norm = torch.linalg.vector_norm(gradient)
        if self._max_grad_norm is not None:
            gradient = gradient / (norm / self._max_grad_norm).clamp_min(1.0)
        self._mean.lerp_(gradient, 1 - _BETAS[0])
        vectors = self.weights, self._mean, gradient
        others, *batches = zip(*(v.split_with_sizes(self._sizes) for v in vectors), strict=True)
        self._adam(rates[1], *others)
        for (count, rows, columns), batch in zip(self._shapes, batches, strict=True):
            unpadded = (part.view(count, -1)[:, : rows * columns] for part in batch)
            self._muon(rates[0], *(part.view(count, rows, columns) for part in unpadded))
        return norm

    def packed(self, vector: Tensor) -> Tensor:
        """Return a vector that is laid out as ``weights`` is, as it is stored: with no gaps."""
        return vector.cpu()[self._used[: len(vector)]]

    def unpack(self, stored: Tensor, into: Tensor) -> None:
        into.copy_(torch.zeros(len(into)).masked_scatter_(self._used[: len(into)], stored))

    def state_dict(self) -> dict[str, Any]:
        return {name: self.packed(vector) for name, vector in self._vectors().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, vector in self._vectors().items():
            self.unpack(state[name], vector)

    def _vectors(self) -> dict[str, Tensor]:
        return {"weights": self.weights, "mean": self._mean, "mean_square": self._mean_square}

    def _adam(self, rate: Tensor, weights: Tensor, mean: Tensor, gradient: Tensor) -> None:
        self._mean_square.lerp_(gradient.square(), 1 - _BETAS[1])
        weights.addcdiv_(mean, self._mean_square.sqrt().add_(_EPSILON).div_(-rate))

    def _muon(self, rate: Tensor, weights: Tensor, mean: Tensor, gradient: Tensor) -> None:
        direction = orthogonalize(gradient.lerp(mean, _BETAS[0]), self._dtype)  # Nesterov's
        size = _MUON_STEP_SIZE * max(weights.shape[1:]) ** 0.5
        weights.addcmul_(direction.float(), rate, value=-size)


def descend(loss: Tensor, rates: Tensor, *optimizers: Optimizer) -> list[Tensor]:
    """Step each optimiser down the loss, with one backward pass. Return the gradients' norms."""
    parameters = [parameter for optimizer in optimizers for parameter in optimizer.parameters]
    gradients = iter(torch.autograd.grad(loss, parameters, materialize_grads=True))
    return [optimizer.step(gradients, rates) for optimizer in optimizers]


def has_weights(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())


def _matrices_by_shape(module: nn.Module) -> dict[tuple[int, int], list[nn.Parameter]]:
    layers = [m for m in module.modules() if isinstance(m, nn.Linear | nn.Conv2d)]
    weights = {id(p) for layer in layers for p in layer.parameters(recurse=False) if p.dim() > 1}
    groups = defaultdict(list)
    for parameter in module.parameters():
        if parameter.requires_grad and id(parameter) in weights:
            shape = len(parameter), parameter.shape[1:].numel()
            if min(shape) >= _NARROWEST_MATRIX:
                groups[shape].append(parameter)
    return groups
