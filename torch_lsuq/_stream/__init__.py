"""Prediction under a class mix that moves."""
