"""Estimates with intervals, and the experiments built on them."""
