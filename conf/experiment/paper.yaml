# @package _global_
# The paper's Soft Q(λ) on a plain replay, with none of our additions. Choose tau to suit the rewards.
defaults:
  - override /behavior: boltzmann
  - override /prior: uniform
tau: 0.1
env:
  time_limit: bootstraps
network:
  head: plain
  normalize_observations: false
  scale_values: false
  gate_inputs: false
learner:
  recency: 0.0
  prioritize: false
  normalize_errors: false
  optimizer: adam
  final_lr_fraction: 1.0
  max_grad_norm: null
  average_rate: 1.0
