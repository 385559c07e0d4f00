# @package _global_
# For an env whose steps are dear: eight times the updates, from fewer copies and all of the replay.
gamma: 0.99
env:
  num_envs: 4
learner:
  warmup_steps: 1_000
  update_every_steps: 4
  recency: 0.5
