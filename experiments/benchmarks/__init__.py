"""The sections of `benchmark.py`. Each is a function that yields the rows to print."""
