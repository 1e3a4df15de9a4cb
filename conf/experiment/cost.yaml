# @package _global_
defaults:
  - _self_
  - override /method: robust
  - override /probe: cost

title: "What the rate costs in the default scenario"
num_realizations: 200
snr_db: [10]
compare: [all]
probes:
  cost: {realizations: 10}
figures:
  - {name: operations, metrics: [sum_rate], x_metric: flops, xscale: log}
  - {name: latency, metrics: [sum_rate], x_metric: latency_ms, xscale: log}
