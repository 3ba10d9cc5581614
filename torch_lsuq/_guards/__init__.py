"""Checks for mistakes in users' data and models that would make results wrong in silence.

A check says what it saw and lists the usual causes. It never changes a result. ``base.py`` has the
contract, and ``suites.py`` says which checks a pass and a stream run.
"""
