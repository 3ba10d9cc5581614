"""Statistics that know nothing of label shift: samples, design effects, intervals and solvers."""
