"""Q-networks. Checkpoints name these classes, so each keeps its place here.

A network is any ``nn.Module`` built from ``input_shape`` and ``num_outputs``. It gets one float
tensor, or a dictionary of them when the observation has an image beside other parts.
"""

from softq_torch.networks.conv import ConvNet
from softq_torch.networks.linear import Table, TileCoding
from softq_torch.networks.mlp import MLP

__all__ = ["MLP", "ConvNet", "Table", "TileCoding"]
