# @package _global_
defaults:
  - same_estimator
  - _self_
  - override /mismatch: offset

title: "Sum rate under a steering error"
snr_db: [20]
sweep:
  mismatch.max_deg: [0, 7, 13]
figures:
  - {name: offset, metrics: [sum_rate, median_sinr_db, sinr_outage]}
