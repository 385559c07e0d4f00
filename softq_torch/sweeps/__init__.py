"""Many runs from one command: a grid or a search, on any of Hydra's launchers."""
