# Actions near those that your own rule gives.
_target_: softq_torch.policies.RulePrior
function: null  # Its dotted name. It takes one observation and returns an action, or is tensor code for a batch of amounts.
width: 0.02  # Half of the prior's mass is within this share of the range from the rule's amount.
floor: 0.1  # Where the actions are listed, the weight of the uniform policy.
