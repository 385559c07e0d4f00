# @package _global_
# Acrobot-v1 in the least time: a smaller network and larger steps.
total_steps: 60_000
gamma: 0.99
env:
  id: Acrobot-v1
network:
  hidden_sizes: [64, 64]
learner:
  warmup_steps: 1_000
  lr: 0.002
  average_rate: 0.03
log:
  every_steps: 5_000
