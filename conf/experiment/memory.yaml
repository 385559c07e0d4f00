# @package _global_
# For envs where one observation does not show the whole state.
gamma: 0.99
target:
  lam: 0.6  # there is more to learn by heart, so the targets should carry less noise
network:
  memory: true
