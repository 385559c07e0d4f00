"""From a checked config to a running trainer: the only code that reads the config."""
