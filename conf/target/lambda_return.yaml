# The on-policy λ-return.
_target_: softq_torch.losses.lambda_return
lam: 0.97  # λ: how much of each later TD error is kept.
correction: 0.0  # The trace is also multiplied by min(1, π/μ) to this power, which needs behaviour probabilities.
