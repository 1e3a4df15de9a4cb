system:
  num_tx: 64
  num_rf: 16
  num_users: 8
  num_rx: 2
  num_streams: 1
  spacing: 0.5
  phase_bits: 4
  dac_bits: null
channel:
  _target_: precoders.CorrelatedChannel
  num_paths: 6
  std_angle_deg: 10.0
  std_phase_deg: 60.0
  rho: 0.7
  sector_deg:
  - -60
  - 60
  first_user_deg: null
  los_share: 0.0
  los_arrival_deg: null
  distance_m: null
  path_loss_exponent: 0.4
  tx_height_m: 10.0
  rx_height_m:
  - 1
  - 2
csi:
  _target_: precoders.PilotCSI
  history: 1
  lag: null
  num_slots: 2
  snr_db: 15.0
  seed: 0
mismatch:
  _target_: precoders.Drift
  std_angle_deg: 1.0
  std_phase_deg: 30.0
  rho: 0.7
seed: 0
output_dir: unfinished
resume: false
method:
  _target_: precoders.Proposed
  estimator: paths
  tracker: doppler
  drift_model:
    _target_: precoders.DriftModel
    enabled: true
    correlation: true
  moments:
    _target_: precoders.ChannelMoments
  analog:
    _target_: precoders.EVDPrecoder
    covariance: user
    iterations: 2
  baseband:
    _target_: precoders.MMSEBaseband
    refinements: 2
  combiner:
    _target_: precoders.MMSECombiner
  max_iterations: 10
  tolerance: 0.002
method_name: null
compare:
- dlp
- dbp
- robust
methods:
  dbp:
    full_power: true
estimators: {}
trackers: {}
num_realizations: 4
snr_db:
- 10
receiver: mmse
interferers:
  angles_deg: []
  inr_db: -14.37
power_model:
  budget_dbm: 35.0
  amplifier_efficiency: 0.3
  chain_w: 0.3
  phase_shifter_w: 0.04
  switch_w: 0.005
  baseband_w: 0.2
study:
  _target_: precoders.studies.snapshot.SnapshotStudy
probes:
  own:
    _target_: tests.released.program.OwnProbe
sweep: {}
figures: []
title: The four methods, all at full power
suite: []
suite_overrides: []
dtype: complex64
device: cpu
chunk_size: 2
max_memory_gb: 8.0
shard: 0
num_shards: 1
save_tensors: false
save_mat: false
progress: false
