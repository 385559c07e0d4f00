# Uniform. With tau=auto its KL is not charged, so that a good policy never costs more than a poor one.
_target_: softq_torch.policies.AutoPrior
