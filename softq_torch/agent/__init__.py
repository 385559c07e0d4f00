"""The soft Q-function: its head, its temperature, and acting with it."""
