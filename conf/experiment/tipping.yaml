# @package _global_
# A search simulates about eight times. solver=multilevel adds the 1 s model's correction to each.
defaults:
  - override /solver: event

run:
  seeds: 512
