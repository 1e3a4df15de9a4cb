# @package _global_
defaults:
  - same_estimator
  - _self_

title: "Rate against the entropy of the drift, for σθ from 0.25° to 4°"
num_realizations: 500
snr_db: [20]
sweep:
  mismatch.std_angle_deg: [0.25, 0.5, 1, 2, 4]
figures:
  - {name: rate, metrics: [sum_rate], x_metric: joint_entropy}
