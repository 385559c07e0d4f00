# @package _global_
# CartPole-v1 in the least time: a smaller network, a softer policy, and fewer and larger updates.
total_steps: 60_000
gamma: 0.995
env:
  id: CartPole-v1
auto_tau:
  min: 0.05
  max: 0.15
network:
  hidden_sizes: [64, 64]
behavior:
  epsilon_end: 0.005
learner:
  warmup_steps: 1_000
  update_every_steps: 64
  recency: 1.0
  lr: 0.004
  average_rate: 0.15
log:
  every_steps: 5_000
