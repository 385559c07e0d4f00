# @package _global_
# Learn from dataset= alone. Steps are sampled transitions, and an env serves only to evaluate.
defaults:
  - override /prior: cloned
learner:
  _target_: softq_torch.learners.OfflineLearner
  support_threshold: auto  # prior=cloned rules out actions under this share of its likeliest one's chance. auto is 20 over the log's steps, from 0.002 to 0.3.
  batch_size: 16  # Sequences in an update.
  sequence_length: 16  # Steps in a sequence, and so the longest trace.
  prioritize: true  # Draw steps with a rare, large error into each batch, with exact importance weights.
  normalize_errors: true  # Divide the TD errors by the typical value, so that max_grad_norm and loss terms suit any env.
  optimizer: muon  # muon takes the hidden layers' matrices, and leaves the rest to Adam.
  lr: 0.001  # The first learning rate.
  final_lr_fraction: 0.0  # The rate falls linearly to this share of itself at total_steps.
  max_grad_norm: 10.0  # Gradients are clipped to this norm, in units of the returns' scale. null clips none.
  average_rate: 0.01  # The saved policy is a moving average of the weights at this rate; 1 is none.
  target_network: none  # hard copies the weights now and then; polyak trails them.
  target_period_steps: 25_000  # Steps between hard copies.
  target_rate: 0.02  # How far a polyak target moves at each update.
  loss_terms: []  # Functions, modules or value heads whose results are added to the loss: a dotted name, or a _target_ with arguments.
  batch_transforms: []  # Functions that change each sampled batch before it is learned from, named in the same way.
total_steps: 1_000_000  # Sampled transitions.
auto_tau:
  min: 0.01  # With a log alone, tau follows the TD error between these multiples of the typical reward.
  max: 10.0  # Far above the online bound: no new experience corrects a wrong value.
env:
  id: null  # Give one to evaluate the policy.
eval:
  every_steps: 200_000  # In sampled transitions, like the two below.
checkpoint:
  every_steps: 500_000  # Sampled transitions between checkpoints.
log:
  every_steps: 10_000  # Sampled transitions between logs.
