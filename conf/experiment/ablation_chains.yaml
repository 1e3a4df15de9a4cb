# @package _global_
defaults:
  - same_estimator
  - _self_
  - override /csi: noisy

title: "RF chains, with a channel estimate at −20 dB"
# The pilots depend on this hardware too, so a given estimate keeps the two effects apart.
num_realizations: 500
snr_db: [20]
sweep:
  system.num_rf: [8, 12, 16, 24, 32]
figures:
  - {name: rate, metrics: [sum_rate]}
