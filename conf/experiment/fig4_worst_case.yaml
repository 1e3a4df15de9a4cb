# @package _global_
defaults:
  - same_estimator
  - _self_
  - override /mismatch: offset

title: "Fig. 4: worst-case SINR within ±7°"
num_realizations: 250
snr_db: [20]
mismatch: {max_deg: 7}
interferers: {angles_deg: [-7, 2, 12]}
sweep:
  channel.first_user_deg: [-60, -30, 0, 30, 60]
probes:
  worst_case:
    _target_: precoders.metrics.WorstCaseSINR
    max_deg: ${mismatch.max_deg}
    inr_db: [-10, -20]
figures:
  - {name: sinr, metrics: [median_worst_sinr_db, worst_sinr_outage], x: channel.first_user_deg}
