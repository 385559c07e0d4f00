"""What the user asked for: its files, overrides, schema and checks."""
