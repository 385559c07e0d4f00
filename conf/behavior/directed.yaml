# Some envs follow a learned explorer, which seeks the states that are still rare.
_target_: softq_torch.policies.Directed
share_start: 0.7  # The share of the envs that explore at the first step.
share_end: 0.1  # That share at total_steps.
epsilon: 0.015  # The mean chance of a random action that is held for a while, as in persistent.
bonus: softq_torch.policies.Rarity  # The explorer's reward: a class's dotted name, or a _target_ with arguments.
