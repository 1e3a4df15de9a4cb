# @package _global_
defaults:
  - same_estimator
  - _self_

title: "Fig. 2: interference against distance"
num_realizations: 500
snr_db: [30]  # at 1 m
system: {num_users: 6}
channel: {sector_deg: [12, 65], path_loss_exponent: 0.4, tx_height_m: 10, rx_height_m: [1, 2]}
sweep:
  channel.distance_m: [10, 50, 100, 200, 400]
figures:
  - {name: distance, metrics: [interference_db, median_interference_db, sum_rate]}
