"""Off-policy evaluation: what a log says of a policy's return."""
