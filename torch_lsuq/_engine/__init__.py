"""Holds sets, probabilities and weights in step, fits them from data, and stores them."""
