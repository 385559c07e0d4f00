# Learn from sequences of recent experience.
_target_: softq_torch.learners.ReplayLearner
buffer_size: 200_000  # Steps that the replay holds.
recency: 2.0  # 0 samples evenly. At 2, half of the samples come from the newest eighth.
warmup_steps: null  # Steps before the first update. null is 3,000, or a tenth of a shorter run.
update_every_steps: 32  # Environment steps for each update.
batch_size: 16  # Sequences in an update.
sequence_length: 16  # Steps in a sequence, and so the longest trace.
prioritize: true  # Draw steps with a rare, large error into each batch, with exact importance weights.
hindsight: 0.0  # The share of the sampled episodes that get a goal which they reached later, in an env with goals.
normalize_errors: true  # Divide the TD errors by the typical value, so that max_grad_norm and loss terms suit any env.
optimizer: muon  # muon takes the hidden layers' matrices, and leaves the rest to Adam.
lr: 0.0012  # The first learning rate.
final_lr_fraction: 0.0  # The rate falls linearly to this share of itself at total_steps.
max_grad_norm: 0.4  # Gradients are clipped to this norm, in units of the returns' scale. null clips none.
average_rate: 0.01  # The saved policy is a moving average of the weights at this rate; 1 is none.
target_network: none  # hard copies the weights now and then; polyak trails them.
target_period_steps: 2_000  # Steps between hard copies.
target_rate: 0.02  # How far a polyak target moves at each update.
loss_terms: []  # Functions, modules or value heads whose results are added to the loss: a dotted name, or a _target_ with arguments.
batch_transforms: []  # Functions that change each sampled batch before it is learned from, named in the same way.
