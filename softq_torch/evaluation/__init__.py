"""Playing a policy, scoring it, and saying why it may not have learned."""
