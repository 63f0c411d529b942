"""The paper's sections III and IV, and pairwise keys. docs/model.md leads from each equation to its function.

- What a user gives: `params`, with `traffic`, `curves`, `money`, `settings`, `keys` and `deployment`.
- What no parameter changes: `topology`, which `pooled` builds and `pairwise` routes, with `replay` and
  `history`.
- From parameters to the solvers: `supply` and `demand` make the table of `rates`, and `events` the timing of
  the random events.
- What the solvers run: `buffer`, which is the best place to start reading.
- From their shares to availability: `service`, with `delay`.
"""
