# @package _global_
defaults:
  - override /keys: pairwise
  - override /disturbances: field

experiment: plan
sla:
  scope: worst
traffic:
  peers: linked
