"""Run folders, figures and the HTML page, all drawn from a result's tables."""
