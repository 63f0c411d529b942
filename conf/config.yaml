# A file here only picks an option or changes a default. Every key, with its default, unit and range, is
# declared once in the Python source; `python -m qkdjax --cfg job` prints them all.
# `traffic` is a group too. It is left out so that users' files can list a `traffic` option of their own.
defaults:
  - network: metro
  - qkd: dv
  - fiber: medium
  - keys: pooled
  - disturbances: default
  - solver: multilevel
  - _self_
