"""Operations in the forms from which Inductor makes quicker code for a CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_THIN = 4  # with a side this short, a product costs less than a call of BLAS


def _mm(left: Tensor, right: Tensor) -> Tensor:
    """The result has the layout of the recorded product's, which later views rely on."""
    if left.dtype != torch.float32 or min(right.shape) > _THIN:
        return left @ right
    if len(right) <= _THIN:
        return (left[:, :, None] * right).sum(1).contiguous()
    if left.is_contiguous():
        return (left[:, None] * right.T).sum(2).contiguous()
    return (right.T @ left.T).T.contiguous()  # BLAS is quicker with few rows than few columns


def _added(product: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    """BLAS would copy and scale the addend first. Apart, the sum joins the next kernel."""

    def added(addend: Tensor, *factors: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
        return (alpha * product(*factors) + beta * addend).contiguous()

    return added


def _layer_norm(
    values: Tensor, shape: Sequence[int], gain: Tensor | None, shift: Tensor | None, epsilon: float
) -> tuple[Tensor, Tensor, Tensor]:
    """In two passes. Inductor's one pass, Welford's, is slow on short rows."""
    values, axes = values.contiguous(), list(range(-len(shape), 0))
    mean = values.mean(axes, keepdim=True, dtype=torch.promote_types(values.dtype, torch.float32))
    scale = ((values - mean).square().mean(axes, keepdim=True) + epsilon).rsqrt()
    normal = (values - mean) * scale
    normal = normal if gain is None else normal * gain
    normal = normal if shift is None else normal + shift
    return normal.to(values.dtype), mean, scale


FOR_A_CPU: dict[str, Callable[..., Any]] = {
    "aten_mm_default": _mm,
    "aten_addmm_default": _added(_mm),
    "aten_baddbmm_default": _added(torch.bmm),
    "aten_native_layer_norm_default": _layer_norm,
}
