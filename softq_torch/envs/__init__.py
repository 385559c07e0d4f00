"""Making one env, checking it, and collecting steps from its copies."""
