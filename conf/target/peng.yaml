# Peng's Q(λ): the λ-return on a replay, which is biased there and keeps long traces.
_target_: softq_torch.losses.lambda_return
lam: 0.95  # λ: how much of each later TD error is kept.
correction: 0.01  # As in lambda_return. This much cuts the trace only at an action that the policy would never take.
