# @package _global_
# The standard Atari preprocessing and the Nature network. Its learning settings are not tuned.
total_steps: 10_000_000
gamma: 0.99
precision: bf16
env:
  id: ALE/Pong-v5
  num_envs: 8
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
  layers: [[32, 8, 4], [64, 4, 2], [64, 3, 1]]
  hidden_sizes: [512]
target:
  lam: 0.8
behavior:
  epsilon_start: 0.5
  epsilon_end: 0.01
  decay_fraction: 0.1
learner:
  buffer_size: 1_000_000
  recency: 0
  warmup_steps: 20_000
  batch_size: 16
  sequence_length: 8
  optimizer: adam  # on this wide network, Muon would nearly double the work
  lr: 0.00025
  average_rate: 0.005
eval:
  every_steps: 250_000
  episodes: 10
  epsilon: 0.001
  max_episode_steps: 27_000
checkpoint:
  every_steps: 500_000
log:
  every_steps: 10_000
