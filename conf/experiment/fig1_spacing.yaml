# @package _global_
defaults:
  - same_estimator
  - _self_
  - override /csi: perfect
  - override /mismatch: none

title: "Fig. 1: antenna spacing"
num_realizations: 500
snr_db: [20]
channel: {num_paths: 1, los_share: 1.0, first_user_deg: 8}
sweep:
  system.spacing: [0.2, 0.3, 0.5, 1.0, 1.5, 2.0]
probes:
  pattern: {_target_: precoders.metrics.BeamPattern}
figures:
  - {name: patterns, metrics: [median_pattern_db], ymin: -50}
  - {name: lobes, metrics: [beamwidth_deg, median_side_lobe_db, main_lobes, median_null_depth_db, null_outage, median_beam_gain_db]}
