"""Buffer solvers, and their batching over seeds, parameter points and devices."""
