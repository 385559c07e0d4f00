# @package _global_
# For a game between rivals who hide something, or move at once. A run takes it by itself for one.
defaults:
  - override /prior: ema  # a prior that moves slowly lets self-play settle, where best responses cycle
prior:
  rate: 0.002
auto_tau:
  min: 1.0
  max: 1.0
behavior:  # a rival that plays at random is another game, so only a few copies do, and only early
  epsilon_start: 0.1
  epsilon_end: 0.0
  decay_fraction: 0.9
  max_hold: 1
learner:
  buffer_size: 20_000  # old steps were played against an older rival
  # What is hidden makes the returns noisy. Small steps and a long average keep that out of the policy.
  recency: 0.0
  optimizer: adam
  lr: 0.0006
  average_rate: 0.0002
network:
  gate_inputs: false
eval:
  greedy: false
