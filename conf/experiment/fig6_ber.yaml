# @package _global_
defaults:
  - same_estimator
  - _self_
  - override /mismatch: offset

title: "Fig. 6: bit error rate of uncoded QPSK against the number of beams, one a user"
num_realizations: 500
snr_db: [30]
sweep:
  mismatch.max_deg: [5, 8, 12]
  system.num_users: [2, 4, 8, 16]
probes:
  ber: {_target_: precoders.metrics.BitErrorRate, order: 4}
figures:
  - {name: beams, metrics: [ber], x: system.num_users, yscale: log}
