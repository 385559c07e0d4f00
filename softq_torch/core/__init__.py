"""The algorithm. Start at update.py, which follows one update from top to bottom."""
