# Several jobs at once on this machine. Needs the joblib extra.
defaults:
  - joblib
  - _self_

n_jobs: 2  # each job needs its own memory, and they share the cores
batch_size: 1
