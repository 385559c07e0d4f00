# @package _global_
# The control preset, for actions of three dimensions or more. A run takes it by itself for those.
defaults:
  - control
  - _self_
  - override /target: peng  # π/μ is a product over all stages, and would cut Retrace's traces
target:
  lam: 0.95
learner:
  lr: 0.0012
  sequence_length: 16
  batch_size: 16
