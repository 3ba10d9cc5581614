"""From loaders, models and ranks to rows of logits. Nothing here knows an algorithm.

These are the names that other packages use.
"""
