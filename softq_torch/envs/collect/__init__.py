"""Stepping the envs of training, and turning their steps into the learner's transitions."""
