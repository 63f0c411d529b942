# Continuous-variable QKD, fitted to measured rates.
name: cv
