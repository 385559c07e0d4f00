# @package _global_
# LunarLander-v3 in the least time: a softer policy and larger steps, which soon end the hovering.
total_steps: 300_000
gamma: 0.995
env:
  id: LunarLander-v3
auto_tau:
  min: 0.05
  max: 0.15
learner:
  lr: 0.0025
  average_rate: 0.02
log:
  every_steps: 5_000
