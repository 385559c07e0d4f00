# @package _global_
# For an env whose steps are dear: sixteen times the updates, from fewer copies that all play well.
gamma: 0.99
env:
  num_envs: 4
behavior:
  exponent_start: null
  spread: 0.0
learner:
  warmup_steps: 1_000
  update_every_steps: 2
  recency: 1.0
  lr: 0.0025
