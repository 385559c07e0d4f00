# @package _global_
# A MinAtar game from traces alone.
defaults:
  - override /learner: online
  - override /behavior: epsilon_greedy
total_steps: 100_000
gamma: 0.99
tau: 0.005
env:
  id: MinAtar/Breakout-v1
  num_envs: 16
target:
  lam: 0.8
behavior:
  epsilon_start: 0.5
  epsilon_end: 0.01
  decay_fraction: 0.2
network:
  pooled_channels: 0  # each env keeps a trace of every weight
  hidden_sizes: [64]
eval:
  every_steps: 20_000
  epsilon: 0.01
