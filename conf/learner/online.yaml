# @package _global_
# Learn at every step from eligibility traces, with no replay. Its rate is a table's first, or a neural network's largest.
learner:
  _target_: softq_torch.learners.OnlineLearner
  lr: 1.0  # The step size: a table's first, shared among the tilings, or a neural network's largest.
  visit_decay: 0.5  # Table and linear: a weight's step size is lr / visits ** this. 0 is constant.
  true_online: false  # Table and linear: Dutch traces, which equal the online forward view.
  kappa: 0.2  # Neural: κ of the bound on the step size. Larger is slower and safer.
  average_rate: 0.001  # Neural: the saved policy is a moving average of the weights; 1 is none.
  printed_rule: false  # Run target=lambda_return as the paper prints it, which misses Q*.
network:
  head: plain  # One step size for all weights suits a network with one kind of output.
