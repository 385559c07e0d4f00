"""How the training envs are driven. No behaviour takes a forbidden action."""
