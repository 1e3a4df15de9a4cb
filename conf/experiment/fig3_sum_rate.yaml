# @package _global_
defaults:
  - same_estimator
  - _self_

title: "Fig. 3: sum rate and SINR with outside interferers"
snr_db: [0, 5, 10, 15, 20, 25, 30, 35]
channel: {los_share: 0.5, los_arrival_deg: 8}  # the wanted signal reaches each user's array from 8 degrees
interferers: {angles_deg: [-7, 2, 12], inr_db: -14.37}
figures:
  - {name: snr, metrics: [sum_rate, median_sinr_db, sinr_outage]}
