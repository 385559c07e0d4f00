"""From an observation's arrays to what a network reads."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from softq_torch.spaces.leaves import ENDS, Leaf
from softq_torch.spaces.observations import MASK, ObservationSpec
from softq_torch.support.transfer import constant

VECTOR, EDGES = "vector", ".edges"
GATES = "gates"  # beside tables: the gains of the inputs that are read in their order
_LINEAR_DEVIATIONS = 10.0
Shape = tuple[int, ...]
InputShape = Shape | Mapping[str, Shape]
Features = Tensor | dict[str, Tensor]


class VectorInput(nn.Module):
    """Standardises each entry, in float64 if it comes so, and flattens a vector.

    Beyond ten deviations a value grows like a logarithm, or with no ``tails`` is cut off.
    """

    def __init__(self, leaf: Leaf, tails: bool) -> None:
        super().__init__()
        self._size, self._tails = math.prod(leaf.shape), tails
        self._layout = _ImageLayout(leaf) if leaf.kind == "image" else None
        self.shape = self._layout.shape if self._layout else (self._size + len(leaf.missing),)
        self.missing = constant(leaf.missing) if leaf.missing else None
        precision = torch.float64 if leaf.dtype == "float64" else torch.float32
        limit = _LINEAR_DEVIATIONS if tails else torch.finfo().max
        self.centre = nn.Buffer(torch.zeros(self._size, dtype=precision))
        self.gain = nn.Buffer(torch.ones(self._size))
        self.limit = nn.Buffer(torch.full((self._size,), limit))

    def forward(self, values: Tensor) -> Tensor:
        scaled = (
            values.reshape(-1, self._size).to(self.centre.dtype) - self.centre
        ).float() * self.gain
        if self.missing is not None:  # such a reading counts as the mean, and sets a flag
            is_missing = scaled.isnan()
            scaled = scaled.masked_fill(is_missing, 0.0)
        near = scaled.clamp(-self.limit, self.limit)
        features = _with_tails(scaled, near) if self._tails else near
        if self.missing is not None:
            return torch.cat([features, is_missing.float().index_select(1, self.missing)], 1)
        return self._layout(features.view(values.shape)) if self._layout else features

    def samples(self, values: np.ndarray) -> np.ndarray:
        """Return what the scales are fitted to, ``[samples, entries]``."""
        rows = values.reshape(len(values), -1)[:, : self._size]
        if self.missing is None:
            return rows
        # Each gap takes a reading that is there, which leaves their distribution as it is.
        present = np.maximum((~np.isnan(rows)).sum(0), 1)
        others = np.take_along_axis(np.sort(rows, 0), np.arange(len(rows))[:, None] % present, 0)
        filled = np.where(np.isnan(rows), others, rows)
        return np.where(np.isnan(filled), self.centre.cpu().numpy(), filled)


class TableInput(VectorInput):
    """Gives ``[N, rows, F]``, standardised by feature. An edge's ends and a row's mark stay."""

    def __init__(self, leaf: Leaf, tails: bool) -> None:
        width = math.prod(leaf.shape[: leaf.row_axis] + leaf.shape[leaf.row_axis + 1 :])
        own = slice(ENDS * (leaf.holds == "edges"), width - bool(leaf.holds))
        super().__init__(Leaf((), "vector", (own.stop - own.start,), leaf.dtype), tails)
        self._leaf, self._own, self.shape = leaf, own, (leaf.rows, width)

    def forward(self, values: Tensor) -> Tensor:
        rows, own = self._rows(values), self._own
        if own.start == own.stop:
            return rows.float()
        scaled = super().forward(rows[..., own]).view(*rows.shape[:2], self._size)
        if not self._leaf.holds:
            return scaled
        return torch.cat([rows[..., : own.start].float(), scaled, rows[..., -1:].float()], 2)

    def samples(self, values: np.ndarray) -> np.ndarray:
        rows = self._rows(values).reshape(-1, self.shape[1])
        rows = rows[rows[:, -1] > 0] if self._leaf.holds else rows
        return rows[:, self._own]

    def _rows(self, values: Any) -> Any:
        return (
            values[..., None] if values.ndim == 2 else values.swapaxes(1, 1 + self._leaf.row_axis)
        )


class CategoricalInput(nn.Module):
    """One-hot codes, side by side."""

    def __init__(self, leaf: Leaf) -> None:
        super().__init__()
        sizes = [int(high - low) + 1 for low, high in zip(leaf.low, leaf.high, strict=True)]
        offsets = [sum(sizes[:entry]) - int(low) for entry, low in enumerate(leaf.low)]
        self.shape = (sum(sizes),)
        self.offsets = constant(offsets)

    def forward(self, values: Tensor) -> Tensor:
        positions = values.reshape(-1, self.offsets.shape[0]) + self.offsets
        zeros = torch.zeros(positions.shape[0], *self.shape, device=positions.device)
        return zeros.scatter(1, positions, 1.0)


class BoardInput(nn.Module):
    """One-hot codes: channels of an image, or side by side.

    A number beyond the expected codes shows as the nearest one, stronger the further it is.
    """

    def __init__(self, leaf: Leaf) -> None:
        super().__init__()
        self._first = leaf.first_code
        self._layout = _ImageLayout(leaf) if leaf.kind == "image" else None
        counts: np.ndarray
        if self._layout:
            channels, *sides = self._layout.shape
            counts = np.full((channels, 1, 1), max(leaf.code_counts))
        else:
            sides, counts = [], np.broadcast_to(leaf.code_counts, leaf.shape or (1,)).ravel()
        self.shape = (int(counts.sum()), *sides)
        offsets = counts.cumsum(0) - counts
        self.last = constant(torch.tensor(counts - 1).float())
        self.offsets = constant(offsets)

    def forward(self, values: Tensor) -> Tensor:
        values = self._layout(values) if self._layout else values.reshape(-1, len(self.last))
        values = values.float() - self._first
        codes = torch.minimum(values.clamp_min(0), self.last)
        strengths = 1 + (1 + (values - codes).abs()).log()
        zeros = torch.zeros(values.shape[0], *self.shape, device=values.device)
        return zeros.scatter_(1, codes.long() + self.offsets, strengths)


class ImageInput(nn.Module):
    """Puts channels first, and multiplies each by a gain."""

    def __init__(self, leaf: Leaf, tails: bool) -> None:
        super().__init__()
        self.background = nn.Buffer(torch.zeros(leaf.shape)) if leaf.has_background else None
        self.layout = _ImageLayout(leaf)
        self._binary, self.tails = leaf.dtype == "bool", tails and leaf.dtype == "float32"
        self.shape = self.layout.shape
        gain = 1 / 255 if leaf.dtype == "uint8" else 1.0
        self.gain = nn.Buffer(torch.full((self.shape[0], 1, 1), gain))

    def forward(self, values: Tensor) -> Tensor:
        images = self.layout(values)
        if self.background is not None:
            # Screens are large: reorder them as bytes, for the convolution, and make one copy.
            both = images, self.layout(self.background[None])
            images, background = (torch.stack(x.unbind(1), -1) for x in both)
            return images.float().sub_(background).mul_(self.gain[0]).permute(0, 3, 1, 2)
        images = images.float() if self._binary else images * self.gain
        return _with_tails(images, images.clamp(-1, 1)) if self.tails else images


class _ImageLayout:
    """From the env's axes to ``[N, C, H, W]``."""

    def __init__(self, leaf: Leaf) -> None:
        channel_axes = [axis for axis in range(len(leaf.shape)) if axis not in leaf.spatial_axes]
        self._order = [0, *(axis + 1 for axis in (*channel_axes, *leaf.spatial_axes))]
        channels = math.prod(leaf.shape[axis] for axis in channel_axes)
        self.shape: Shape = (channels, *(leaf.shape[axis] for axis in leaf.spatial_axes))

    def __call__(self, values: Tensor) -> Tensor:
        return values.permute(self._order).reshape(-1, *self.shape)


def _with_tails(values: Tensor, near: Tensor) -> Tensor:
    beyond = values - near
    return torch.addcmul(near, beyond.sign(), beyond.abs().clamp_max(1e30).log1p())


def _input_for(leaf: Leaf, tails: bool) -> nn.Module:
    if leaf.kind == "categorical":
        return CategoricalInput(leaf)
    if leaf.group:
        return TableInput(leaf, tails)
    if leaf.is_board:
        return BoardInput(leaf)
    return (VectorInput if leaf.kind == "vector" or leaf.is_table else ImageInput)(leaf, tails)


class Inputs(nn.Module):
    """Joins vectors and categories into one vector, and the tables of each group into one.

    Images stay apart.
    """

    def __init__(self, spec: ObservationSpec, tails: bool = False) -> None:
        super().__init__()
        parts: list[Any] = [_input_for(leaf, tails) for leaf in spec.leaves]
        self.parts = nn.ModuleList(parts)
        self._names = [leaf.name for leaf in spec.leaves]
        sizes = dict(zip(self._names, (part.shape for part in parts), strict=True))
        shapes = {name: shape for name, shape in sizes.items() if len(shape) > 1}
        self._groups = {
            name: [x.name for x in spec.leaves if x.group == name and x.holds != "edges"]
            for name in spec.groups()
        }
        for name, members in self._groups.items():
            shapes[name] = sizes[name][0], sum(shapes.pop(member)[1] for member in members)
        # The rows that the actions number each show whether they are legal.
        self._marked = spec.numbered if spec.reads_mask else None
        if self._marked:
            shapes[self._marked] = shapes[self._marked][0], shapes[self._marked][1] + 1
        if width := sum(shape[0] for shape in sizes.values() if len(shape) == 1):
            shapes[VECTOR] = (width,)
        self.shape: InputShape = (
            shapes if len(shapes) > 1 or self._groups else next(iter(shapes.values()))
        )

    def forward(self, observations: Mapping[str, Tensor]) -> Features:
        encoded = {
            k: part(observations[k]) for k, part in zip(self._names, self.parts, strict=True)
        }
        if len(encoded) == 1 and not self._groups:
            return encoded[self._names[0]]
        features = {name: value for name, value in encoded.items() if value.dim() > 2}
        for name, members in self._groups.items():
            features[name] = torch.cat([features.pop(member) for member in members], 2)
        if self._marked:
            features[self._marked] = _with_marks(features[self._marked], observations.get(MASK))
        if vectors := [value for value in encoded.values() if value.dim() == 2]:
            features[VECTOR] = torch.cat(vectors, dim=1)
        return features if len(features) > 1 or self._groups else next(iter(features.values()))

    def entries(self, observations: Mapping[str, Tensor]) -> Tensor:
        """Return each entry's scaled value, or its code and not that code's one-hot, ``[N, D]``."""
        columns = []
        for name, part in zip(self._names, self.parts, strict=True):
            is_code = isinstance(part, CategoricalInput | BoardInput)
            values = observations[name] if is_code else part(observations[name])
            columns.append(values.reshape(len(values), -1).float())
        return torch.cat(columns, 1)


def _with_marks(table: Tensor, mask: Tensor | None) -> Tensor:
    marks = torch.ones_like(table[..., 0])
    if mask is not None:  # a last row of totals may have no action
        marks = nn.functional.pad(mask.float(), (0, 1))[:, : table.shape[1]]
    return torch.cat([marks[..., None], table], 2)


def shapes_of(input_shape: InputShape) -> list[Shape]:
    return list(input_shape.values()) if isinstance(input_shape, Mapping) else [input_shape]


def tensors_of(features: Features) -> list[Tensor]:
    return list(features.values()) if isinstance(features, dict) else [features]


def flattened(tensors: list[Tensor]) -> Tensor:
    if len(tensors) == 1:
        return tensors[0].flatten(1)
    return torch.cat([tensor.flatten(1) for tensor in tensors], dim=1)
