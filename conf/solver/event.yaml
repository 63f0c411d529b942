# The exact piecewise-linear buffer under mean demand.
name: event
