"""Logs with a row for each step: tables of any format, and from them episodes."""
