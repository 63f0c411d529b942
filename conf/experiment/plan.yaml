# @package _global_
defaults:
  - override /keys: pairwise

experiment: plan
sla:
  scope: worst
