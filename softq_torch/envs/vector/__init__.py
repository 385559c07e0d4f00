"""Ways of running many copies of an env."""
