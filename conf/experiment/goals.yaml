# @package _global_
# For an env with achieved_goal, desired_goal and compute_reward. A run takes it by itself for one.
gamma: 0.95
learner:
  hindsight: 0.8
  prioritize: false  # a step's error depends on the goal that it is given
  recency: 0.0
  sequence_length: 4
  batch_size: 64
