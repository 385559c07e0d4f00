"""All that is inferred of an env or a log, decided once before training. Start at making.py."""
