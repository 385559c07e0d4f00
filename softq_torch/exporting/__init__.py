"""A policy in a form that runs without this package."""
