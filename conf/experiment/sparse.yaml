# @package _global_
# For rewards that are rare or late, in any env. A run takes it by itself for a board.
defaults:
  - override /behavior: directed
gamma: 0.99
eval:
  greedy: false
