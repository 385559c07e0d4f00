# @package _global_
# CartPole-v1 in the least time: a smaller network, a softer policy, and fewer and larger updates.
total_steps: 60_000
env:
  id: CartPole-v1
  num_envs: 32
auto_tau:
  min: 0.06
  max: 0.18
network:
  hidden_sizes: [48, 48]
behavior:
  epsilon_end: 0.005
learner:
  warmup_steps: 1_000
  update_every_steps: 64
  recency: 0.4
  lr: 0.0038
  average_rate: 0.13
log:
  every_steps: 5_000
