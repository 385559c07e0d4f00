"""Looking ahead on copies of an env, from a trained policy."""
