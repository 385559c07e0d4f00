"""A PettingZoo game as one env of turns, and its turns as a stream of steps for each agent."""
