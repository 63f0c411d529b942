# The GG02 rate formula.
name: gg02
