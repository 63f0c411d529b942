"""Cash flows, risk and the levelized cost of security."""
