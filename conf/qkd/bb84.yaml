# The BB84 rate formula.
name: bb84
