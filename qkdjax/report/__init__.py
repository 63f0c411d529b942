"""Run folders, figures and the HTML page, all made from a result's tables, facts and config.

- `folder` saves and loads a result, with `csvfile` for its tables.
- `page` draws a result. It takes the experiment's sections from `pages/`, and the figures that several
  pages use from `plots/`.
- `tables/` specifies the tables that both the page and the terminal show.

This file imports nothing, so that the command line can read a run folder without waiting for pandas or
Matplotlib.
"""
