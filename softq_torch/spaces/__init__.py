"""Observations, actions and masks as named arrays and indices. It knows no env."""
