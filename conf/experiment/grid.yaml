# @package _global_
defaults:
  - override /solver: event

run:
  seeds: 64
