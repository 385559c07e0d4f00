# @package _global_
# One setting for the five MinAtar games.
defaults:
  - override /target: retrace  # peng is ahead for the first 300k steps, and behind in the end
total_steps: 1_000_000
gamma: 0.99
precision: auto
env:
  id: MinAtar/Breakout-v1
  num_envs: 32
target:
  lam: 0.9
auto_tau:
  min: 0.25
  max: 0.5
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
