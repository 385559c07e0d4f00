# @package _global_
# For amounts, and actions of several dimensions. A run takes it by itself for those.
defaults:
  - override /target: retrace  # π is a product over the dimensions, and would cut the traces at once
auto_gamma:
  long: 0.99
target:
  lam: 0.95
auto_tau:  # each dimension's advantages are learned from the steps where it strays
  target_kl: 0.25
  max: 2.0
behavior:
  epsilon_start: 0.02
  exponent: 4.0
  exponent_start: null
  spread: 0.0
network:
  hidden_sizes: [128, 128]
  gate_inputs: false
learner:
  recency: 1.0
