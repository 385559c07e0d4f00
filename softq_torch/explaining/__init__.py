"""A policy as a small decision tree."""
