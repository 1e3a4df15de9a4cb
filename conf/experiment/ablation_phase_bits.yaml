# @package _global_
defaults:
  - same_estimator
  - _self_
  - override /csi: noisy

title: "Phase resolution, with a channel estimate at −20 dB"
# The pilots depend on this hardware too, so a given estimate keeps the two effects apart.
num_realizations: 500
snr_db: [20]
sweep:
  system.phase_bits: [1, 2, 3, 4, 6, null]
figures:
  - {name: rate, metrics: [sum_rate]}
