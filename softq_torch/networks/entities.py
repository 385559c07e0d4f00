"""One network for sets of entities: tables, lists and graphs, with ordinary parts beside them."""

import math
from collections.abc import Mapping, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from softq_torch.networks.conv import ConvNet
from softq_torch.networks.inputs import EDGES, GATES, Features, Shape
from softq_torch.networks.mlp import MLP, output_layer, without_autocast
from softq_torch.spaces.leaves import ENDS, Leaf
from softq_torch.spaces.observations import ObservationSpec

_WIDTH, _ROUNDS = 32, 3
_IN_ORDER_GAIN = 0.3  # it learns noise from a true set
_MOST_IN_ORDER = 32  # of a list's rows
_STATE_WIDTH = 64  # of the layer that gives the whole state's outputs


class EntityNetwork(nn.Module):
    """All rows of a table share their weights (Deep Sets; Zaheer et al. 2017).

    In each round a row reads the mean and the maximum over every table's rows, the ordinary parts,
    and in a graph the sum of its neighbours' messages. With ``per_row``, the outputs start with one
    for each row of the table that the actions number. The others come from the pooled rows.
    """

    def __init__(
        self,
        input_shape: Mapping[str, Shape],
        observations: ObservationSpec,
        num_outputs: int,
        hidden_sizes: Sequence[int] | None,
        per_row: bool,
    ) -> None:
        super().__init__()
        firsts = observations.groups()
        rounds = len(hidden_sizes or ()) or _ROUNDS
        width = hidden_sizes[0] if hidden_sizes else _WIDTH
        self._groups, self._numbered = list(firsts), observations.numbered if per_row else None
        self._others = [name for name in input_shape if name.removesuffix(EDGES) not in firsts]
        others = {name: input_shape[name] for name in self._others}
        self.others = ConvNet(others, width, hidden_sizes=[_STATE_WIDTH]) if others else None
        self.tables = nn.ModuleList(
            _Table(leaf, input_shape[name], input_shape.get(name + EDGES), width, rounds)
            for name, leaf in firsts.items()
        )
        pooled = sum(2 * width + bool(leaf.holds) for leaf in firsts.values()) + width * bool(
            others
        )
        self.shares = nn.ModuleList(nn.Linear(pooled, width * len(firsts)) for _ in range(rounds))
        self.of_state = nn.Sequential(
            nn.Linear(pooled, _STATE_WIDTH), nn.LayerNorm(_STATE_WIDTH), nn.ReLU()
        )
        self.state_outputs = output_layer(_STATE_WIDTH, num_outputs) if num_outputs else None
        self.row_outputs = output_layer(width, 1) if per_row else None
        # A table that was only guessed to be a set may yet be in order: see learners/row_order.py.
        self._guessed = next((name for name, x in firsts.items() if x.may_have_order), "")
        self.in_order: nn.Module | None = None
        self._in_context = [name for name, x in firsts.items() if x.order_in_context]
        if self._in_context:
            self.in_order = _InOrder(
                input_shape, firsts, self._in_context, self._others, self._numbered, num_outputs
            )
        elif self._guessed:  # as earlier releases stored it
            self._rows = input_shape[self._guessed][0]
            outputs = self._rows * per_row + num_outputs
            self.in_order = MLP(input_shape[self._guessed], outputs, [_STATE_WIDTH] * 2)
        self.order_matters = nn.Buffer(torch.ones(()))

    def forward(self, features: Features) -> Tensor:
        assert isinstance(features, dict)
        # Three digits cannot tell apart the values of neighbouring states.
        with without_autocast(features[self._groups[0]].device.type):
            outputs = self._outputs(features)
            if self.in_order is None:
                return outputs
            if self._in_context:
                in_order = self.in_order(features) * _IN_ORDER_GAIN
            elif features[self._guessed].shape[1] == self._rows:
                in_order = self.in_order(features[self._guessed]) * _IN_ORDER_GAIN
            else:
                return outputs
        if self._numbered and not self._in_context:
            rows = self._rows
            in_order = nn.functional.pad(in_order[:, :rows], (0, in_order.shape[1] - rows))
        return outputs + (in_order if self.training else in_order * self.order_matters)

    def _outputs(self, features: dict[str, Tensor]) -> Tensor:
        others = []
        if self.others:
            context = self.others({name: features[name] for name in self._others})
            others = [nn.functional.layer_norm(context, context.shape[1:])]
        weights = cast(Sequence[_Table], self.tables)
        tables = [
            (table, features[name], features.get(name + EDGES))
            for name, table in zip(self._groups, weights, strict=True)
        ]
        hidden = [table.embed(rows).relu() for table, rows, _ in tables]

        def pooled() -> Tensor:
            pairs = zip(tables, hidden, strict=True)
            return torch.cat(
                [*(table.pooled(own, rows) for (table, rows, _), own in pairs), *others], 1
            )

        for number, share in enumerate(self.shares):
            shared = share(pooled()).chunk(len(tables), 1)
            hidden = [
                table.updated(number, own, news, edges)
                for (table, _, edges), own, news in zip(tables, hidden, shared, strict=True)
            ]
        outputs = []
        if self.row_outputs and self._numbered:
            outputs.append(self.row_outputs(hidden[self._groups.index(self._numbered)])[..., 0])
        if self.state_outputs:
            outputs.append(self.state_outputs(self.of_state(pooled())))
        return torch.cat(outputs, 1)


def width_in_order(network: nn.Module) -> int:
    """Return how many inputs it reads in their order, or 0."""
    return next((part.width for part in network.modules() if isinstance(part, _InOrder)), 0)


class _InOrder(nn.Module):
    """An MLP over the first rows of some tables, a list's last row, and the ordinary vectors."""

    def __init__(
        self,
        input_shape: Mapping[str, Shape],
        firsts: Mapping[str, Leaf],
        tables: Sequence[str],
        others: Sequence[str],
        numbered: str | None,
        num_outputs: int,
    ) -> None:
        super().__init__()
        self._lists = [name for name in tables if firsts[name].holds]
        self._rows = {
            name: min(input_shape[name][0], _MOST_IN_ORDER if name in self._lists else math.inf)
            for name in tables
        }
        self._vectors = [name for name in others if len(input_shape[name]) == 1]
        self._numbered, self._own = numbered, int(self._rows.get(numbered or "", 0))
        width = sum(
            (rows + (name in self._lists)) * input_shape[name][1]
            for name, rows in self._rows.items()
        )
        width += sum(input_shape[name][0] for name in self._vectors)
        self.width = int(width)
        self.layers = MLP((self.width,), self._own + num_outputs, [_STATE_WIDTH] * 2)

    def forward(self, features: dict[str, Tensor]) -> Tensor:
        parts = [features[name] for name in self._vectors]
        for name, rows in self._rows.items():
            table = features[name]
            if name in self._lists:
                real = table[..., -1:]
                table, is_last = table * real, real - _resized(real[:, 1:], real.shape[1])
                parts.append((table * is_last).sum(1))
            parts.append(_resized(table, int(rows)).flatten(1))
        inputs = torch.cat(parts, 1)
        outputs = self.layers(inputs * features[GATES] if GATES in features else inputs)
        if not self._numbered:
            return outputs
        of_rows = _resized(outputs[:, : self._own, None], features[self._numbered].shape[1])
        return torch.cat([of_rows[..., 0], outputs[:, self._own :]], 1)


def _resized(table: Tensor, rows: int) -> Tensor:
    """Return its first rows, with zeros after them if it has too few."""
    return nn.functional.pad(table, (0, 0, 0, rows))[:, :rows]


class _Table(nn.Module):
    """One table's weights. A list's last column marks its real rows."""

    def __init__(
        self, leaf: Leaf, shape: Shape, edges: Shape | None, width: int, rounds: int
    ) -> None:
        super().__init__()
        self._is_list = bool(leaf.holds)
        self.embed = nn.Linear(shape[1], width)
        self.layers = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(rounds))
        self.messages = nn.ModuleList(
            [_Messages(edges[1] - ENDS, width) for _ in range(rounds)] if edges else []
        )

    def pooled(self, hidden: Tensor, rows: Tensor) -> Tensor:
        if not self._is_list:
            return torch.cat([hidden.mean(1), hidden.max(1).values], 1)
        real = rows[..., -1:]
        hidden, count = (
            hidden * real,
            real.sum(1),
        )  # no entry is below 0, so padding is never the most
        return torch.cat(
            [hidden.sum(1) / count.clamp_min(1), hidden.max(1).values, count.log1p()], 1
        )

    def updated(self, number: int, hidden: Tensor, shared: Tensor, edges: Tensor | None) -> Tensor:
        inputs = self.layers[number](hidden) + shared[:, None]
        if edges is not None:
            inputs = inputs + self.messages[number](hidden, edges)
        # Without the norm, bootstrapping with no target network diverges.
        return hidden + nn.functional.layer_norm(inputs, inputs.shape[-1:]).relu()


class _Messages(nn.Module):
    """Each edge tells each of its ends of the other end and of itself, in half of the width."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self._half = math.ceil(width / 2)
        self.of_nodes = nn.Linear(width, 2 * self._half, bias=False)
        self.of_edges = nn.Linear(features, 2 * self._half)
        self.read = nn.Linear(2 * self._half, width, bias=False)

    def forward(self, hidden: Tensor, edges: Tensor) -> Tensor:
        states, nodes = hidden.shape[:2]
        firsts = nodes * torch.arange(states, device=hidden.device)[:, None, None]
        # Row 2·node is what a node sends along its edges, and the next what it sends against them.
        ends, ways = edges[..., :ENDS].long() + firsts, torch.arange(ENDS, device=hidden.device)
        sent = self.of_nodes(hidden).view(-1, self._half)
        messages = sent.index_select(0, (2 * ends + ways).flatten()).view(
            states, edges.shape[1], -1
        )
        messages = (messages + self.of_edges(edges[..., ENDS:])).relu() * edges[..., -1:]
        receivers = (2 * ends.flip(-1) + ways).reshape(-1, 1).expand(-1, self._half)
        sums = torch.zeros_like(sent).scatter_add(0, receivers, messages.view(-1, self._half))
        return self.read(sums.view(states, nodes, -1))
