"""A run: its loop, its logs and its files."""
