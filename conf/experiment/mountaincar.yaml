# @package _global_
# MountainCar-v0 in the least time: a smaller network, long traces, and a short burst of exploring.
total_steps: 80_000
gamma: 0.984
env:
  id: MountainCar-v0
  num_envs: 24
target:
  lam: 0.99
auto_tau:
  min: 0.013
  max: 0.04
network:
  hidden_sizes: [48, 48]
behavior:
  epsilon_start: 1.0
  decay_fraction: 0.11
learner:
  warmup_steps: 1_000
  update_every_steps: 40
  batch_size: 10
  sequence_length: 32
  recency: 0.4
  lr: 0.0022
  average_rate: 0.08
log:
  every_steps: 5_000
