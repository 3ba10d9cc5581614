"""Checks, dtypes, messages and random draws. Nothing here knows the method."""
