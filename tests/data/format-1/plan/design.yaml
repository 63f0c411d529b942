# @package _global_
# A design from the plan experiment, with the assumptions it was made for.
network:
  name: metro
  trusted: []
  file: "/study/net.csv"
  build:
  - {from: A, to: B, pairs: 2, load_bps: 58440.0}
  - {from: C, to: A, load_bps: 41760.0}
buffer:
  b_min:
    "A–B": 466659000.0
    "A–B#2": 474478000.0
    "C–A": 662597000.0
  b_max:
    "A–B": 666656000.0
    "A–B#2": 677826000.0
    "C–A": 946568000.0
  phi: 0.5
sla:
  scope: worst
keys:
  name: pairwise
deployment:
  on_pqc:
    pmu: [B, C]
traffic:
  classes:
    goose:
      refresh_hz: 1.0
    sv:
      refresh_hz: 1.0
    pmu:
      refresh_hz: 1.0
    scada:
      refresh_hz: 0.1
    m1:
      refresh_hz: 0.01
    m2:
      refresh_hz: 0.02
    m3:
      refresh_hz: 0.1
    m4:
      refresh_hz: 0.01
    m5:
      refresh_hz: 0.01
