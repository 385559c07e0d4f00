# @package _global_
# The standard Atari preprocessing, and half of the Nature network. Its settings are for Pong.
defaults:
  - override /target: retrace
total_steps: 1_000_000
gamma: 0.99
precision: auto
env:
  id: ALE/Pong-v5
  num_envs: 16
  kwargs:
    frameskip: 1  # the wrapper skips frames, so that it can take the maximum of the last two
  wrappers:
    - _target_: gymnasium.wrappers.AtariPreprocessing
      noop_max: 30
      frame_skip: 4
      screen_size: 84
  frame_stack: 4
  clip_rewards: true
network:
  layers: [[16, 8, 4], [32, 4, 2], [32, 3, 1]]
  hidden_sizes: [256]
target:
  lam: 0.9
auto_tau:
  min: 0.25
  max: 0.5
behavior:
  epsilon_start: 0.05
  epsilon_end: 0.005
  decay_fraction: 0.3
  exponent_start: null
learner:
  buffer_size: 100_000
  warmup_steps: 5_000
  sequence_length: 8
  lr: 0.0007
  average_rate: 0.005
eval:
  every_steps: 100_000
  episodes: 5
  epsilon: 0.001
  max_episode_steps: 27_000
checkpoint:
  every_steps: 250_000
log:
  every_steps: 10_000
