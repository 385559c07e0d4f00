"""Building a soft Q-function from its blueprint, composing several, and acting with one."""
