"""Parameters, key rates, demand, supply, timelines, service levels and bounds."""
