"""A gate on the scores: short tasks of every kind, against the last release."""
