"""What is said about a calibration: with labels, and without."""
