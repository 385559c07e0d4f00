# @package _global_
# CartPole-v1 in the least time: a smaller network, and little exploration.
total_steps: 60_000
gamma: 0.99
env:
  id: CartPole-v1
network:
  hidden_sizes: [64, 64]
behavior:
  epsilon_start: 0.03
  epsilon_end: 0.005
learner:
  warmup_steps: 1_000
  average_rate: 0.03
log:
  every_steps: 5_000
