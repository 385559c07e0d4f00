# @package _global_
# For rewards that are rare or late, in any env. A run takes it by itself for a board.
defaults:
  - override /behavior: directed
gamma: 0.99
learner:
  lr: 0.0005  # a wasted step costs only 1 − γ of the value, which a higher rate's noise hides
eval:
  greedy: false
