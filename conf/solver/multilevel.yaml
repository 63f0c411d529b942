# Many event seeds, corrected by a few at 1 s steps.
name: multilevel
