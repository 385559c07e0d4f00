# @package _global_
# One setting for the five MinAtar games.
defaults:
  - override /target: retrace  # level with the paper's trace, or a little ahead
total_steps: 1_000_000
gamma: 0.99
precision: auto
env:
  id: MinAtar/Breakout-v1
  num_envs: 32
network:
  scale_values: false  # rewards are about 1, and a unit that grows with the values drowns the gaps
target:
  lam: 0.9
auto_tau:
  min: 0.17
  max: 0.33
  charge_kl: true
behavior:
  epsilon_start: 0.05
  epsilon_end: 0.01
  decay_fraction: 0.3
  exponent_start: null
learner:
  buffer_size: 100_000
  warmup_steps: 5_000
  sequence_length: 8
  lr: 0.001
  average_rate: 0.005
eval:
  every_steps: 100_000
  epsilon: 0.01
checkpoint:
  every_steps: 250_000
log:
  every_steps: 10_000
