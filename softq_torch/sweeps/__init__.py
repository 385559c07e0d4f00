"""Many runs from one command: a grid or tuning, on any of Hydra's launchers."""
