"""Priors: the paper's default policy πd."""
