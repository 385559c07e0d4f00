# @package _global_
# For tables, lists and graphs. A run takes it by itself where it reads one.
auto_tau:
  max: 0.5  # a thing that is nearly the best teaches more than a random one
behavior:
  epsilon_start: 0.02
  max_hold: 1  # a row's number is another thing at the next step
learner:
  lr: 0.003
  sequence_length: 8  # each state has many rows to learn from
