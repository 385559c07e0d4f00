# @package _global_
# The paper's rule on a plain replay, in any env. Choose tau to suit the rewards.
defaults:
  - override /behavior: boltzmann
tau: 0.1
network:
  gate_inputs: false
learner:
  optimizer: adam
  average_rate: 1.0
  recency: 0.0
