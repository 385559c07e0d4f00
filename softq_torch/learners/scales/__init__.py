"""Fitting the agent's input and output scales to the experience so far."""
