# @package _global_
# Acrobot-v1 in the least time: a smaller network, a softer policy, more exploration and larger steps.
total_steps: 60_000
gamma: 0.99
env:
  id: Acrobot-v1
auto_tau:
  min: 0.05
  max: 0.15
network:
  hidden_sizes: [64, 64]
behavior:
  epsilon_start: 0.3
  search: false
  untried_share: 0.0
learner:
  warmup_steps: 1_000
  lr: 0.003
  average_rate: 0.2
log:
  every_steps: 5_000
