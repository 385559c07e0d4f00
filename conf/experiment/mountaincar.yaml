# @package _global_
# MountainCar-v0 in the least time: a smaller network, larger steps, and exploration that fades sooner.
total_steps: 80_000
gamma: 0.98
env:
  id: MountainCar-v0
network:
  hidden_sizes: [64, 64]
behavior:
  epsilon_start: 0.4
  decay_fraction: 0.1
learner:
  warmup_steps: 1_000
  recency: 1.0
  lr: 0.003
  average_rate: 0.1
log:
  every_steps: 5_000
