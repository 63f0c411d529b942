# @package _global_
defaults:
  - override /solver: event

experiment: grid
run:
  seeds: 64
