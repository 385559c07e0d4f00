# Convolutions for images and an MLP for the rest, sized from the observation.
_target_: softq_torch.networks.ConvNet
layers: null  # [channels, kernel, stride] of each convolution.
pooled_channels: null  # Features that find a pattern anywhere in an image. null is 64 below 16 pixels a side, else 0.
hidden_sizes: null  # The widths of the hidden layers.
