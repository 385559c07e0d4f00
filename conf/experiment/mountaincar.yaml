# @package _global_
# MountainCar-v0 in the least time: a smaller network, and more and longer exploration early on.
total_steps: 150_000
gamma: 0.98
env:
  id: MountainCar-v0
network:
  hidden_sizes: [64, 64]
behavior:
  epsilon_start: 0.25
  decay_fraction: 0.3
  exponent: 1.6
learner:
  warmup_steps: 1_000
  average_rate: 0.03
