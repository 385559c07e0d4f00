"""Logged steps: reading them from files of any format, and recording them."""
