# The paper's recursion at 1 s steps.
name: step
