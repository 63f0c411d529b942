# Discrete-variable QKD, fitted to measured rates.
name: dv
