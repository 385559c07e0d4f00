# @package _global_
# For a game between rivals in which nothing is hidden. A run takes it by itself for one.
behavior:  # the policy must answer every line of play, and not only its own
  epsilon_start: 0.3
  epsilon_end: 0.15
  spread: 1.0
  max_hold: 1
learner:  # a line that is seldom played is needed as much as a recent one
  recency: 0.0
  lr: 0.003
network:
  gate_inputs: false
