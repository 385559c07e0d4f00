# @package _global_
# For rewards that are rare or late, in any env.
defaults:
  - override /behavior: directed
gamma: 0.99
eval:
  greedy: false
