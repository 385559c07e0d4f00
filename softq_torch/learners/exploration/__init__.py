"""What behavior=directed learns: how rare a state is, and how to get to the rare ones."""
