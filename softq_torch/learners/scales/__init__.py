"""Keeping the agent's inputs and outputs near the size of 1, whatever the env's units are."""
