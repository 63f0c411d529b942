"""Declarations, config, errors, limits, results and wording: what every layer shares."""
