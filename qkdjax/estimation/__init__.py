"""From parameters to metrics: the traceable `evaluate`, and the estimator on the host, `simulate`."""
