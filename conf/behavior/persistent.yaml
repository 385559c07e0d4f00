# The Boltzmann policy, or with chance ε a random action that is held for a while.
_target_: softq_torch.policies.Persistent
epsilon_start: 0.1  # The mean ε over the envs at the first step.
epsilon_end: 0.02  # The mean ε once it has fallen.
decay_fraction: 0.5  # The share of total_steps over which ε falls. It stays at its start until two returns have differed.
exponent: 1.9  # A hold of n steps has a chance proportional to n to the minus this, once ε has fallen.
exponent_start: 1.1  # That exponent at the first step. null keeps it the same throughout.
max_hold: 100  # The longest hold, in steps.
spread: 4.0  # Env number i has an ε proportional to i to this power. 0 makes them equal.
