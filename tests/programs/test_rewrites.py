"""Each rewritten operation gives what PyTorch's own does, in the same layout."""

import pytest
import torch

from softq_torch.programs.rewrites import FOR_A_CPU


def assert_stands_in(name, *arguments, **keywords):
    ours = FOR_A_CPU[f"aten_{name}_default"](*arguments, **keywords)
    theirs = getattr(torch.ops.aten, name)(*arguments, **keywords)
    torch.testing.assert_close(ours, theirs)
    assert (ours[0] if name == "native_layer_norm" else ours).is_contiguous()


@pytest.mark.parametrize(("inner", "columns"), [(2, 9), (9, 2), (1, 1), (9, 8)])
@pytest.mark.parametrize("transposed", [(), (0,), (1,), (0, 1)])
def test_products(inner, columns, transposed):
    torch.manual_seed(0)
    factors = [torch.randn(7, inner), torch.randn(inner, columns)]
    for place in transposed:
        factors[place] = factors[place].T.contiguous().T
    assert_stands_in("mm", *factors)
    assert_stands_in("addmm", torch.randn(columns), *factors)
    addend = torch.randn(1, columns, 7).mT
    assert_stands_in("baddbmm", addend, *(x[None] for x in factors), beta=-2.0, alpha=0.5)


@pytest.mark.parametrize("shape", [[5], [4, 5]])
def test_layer_norm_with_and_without_weights(shape):
    torch.manual_seed(0)
    values = torch.randn(5, 4, 3).permute(2, 1, 0) + 10
    for weights in (None, None), torch.randn(2, *shape):
        assert_stands_in("native_layer_norm", values, shape, *weights, 1e-5)
