# @package _global_
# Acrobot-v1 in the least time: a smaller network, and fewer and larger updates.
total_steps: 80_000
gamma: 0.99
env:
  id: Acrobot-v1
  num_envs: 24
auto_tau:
  min: 0.033
network:
  hidden_sizes: [48, 48]
learner:
  warmup_steps: 1_000
  update_every_steps: 48
  recency: 1.5
  lr: 0.003
  average_rate: 0.1
log:
  every_steps: 5_000
