"""What every part is built on: its stored state, its input, and how it is chosen."""
