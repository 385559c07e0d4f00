# @package _global_
# The control preset with Peng's target, whose traces are longer and biased.
defaults:
  - control
  - _self_
  - override /target: peng
