# A file here only picks an option or changes a default. Every key, with its default, unit and range, is
# declared once in the Python source; `python -m qkdjax --cfg job` prints them all.
defaults:
  - network: metro
  - qkd: dv
  - fiber: medium
  - keys: pooled
  - traffic: default
  - disturbances: default
  - solver: multilevel
  - _self_
