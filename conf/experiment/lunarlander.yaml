# @package _global_
# LunarLander-v3 in the least time: a softer policy and larger steps, which soon end the hovering.
total_steps: 200_000
env:
  id: LunarLander-v3
auto_tau:
  min: 0.05
  max: 0.15
learner:
  lr: 0.003
  average_rate: 0.02
