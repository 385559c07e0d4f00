# Amounts near those that your own rule gives.
_target_: softq_torch.policies.RulePrior
function: null  # Its dotted name. It takes a batch of observations, and returns the amounts.
width: 0.02  # Half of the prior's mass is within this share of the range from the rule's amount.
