system:
  num_tx: 8
  num_rf: 16
  num_users: 2
  num_rx: 2
  num_streams: 1
  spacing: 0.5
  phase_bits: 4
  dac_bits: null
  num_subcarriers: 1
  carrier_hz: 2450000000.0
  bandwidth_hz: 20000000.0
  beam_squint: null
  num_rows: 1
  num_polarizations: 2
  row_spacing: 0.5
  rows_per_port: 1
  tilt_deg: 0.0
  architecture: full
  num_rx_rf: null
  num_delays: 0
  max_delay_ps: null
  power_limit: total
  min_distance_m: null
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
  delay_spread_ns: 100.0
  elevation_deg:
  - -20
  - 0
  std_elevation_deg: 3.0
  range_m: null
csi:
  _target_: precoders.FeedbackCSI
  history: 1
  lag: null
  codebook: type1
  combination: 6
  bits: 30
  num_pilots: 8
  checkpoint: null
  refit_rounds: 3
  nmse_db: null
  miss: null
  coherence: 1000
mismatch:
  _target_: precoders.NoMismatch
impairments:
  phase_deg: 0.0
  gain_db: 0.0
  reciprocity_deg: 0.0
  reciprocity_db: 0.0
  evm: 0.0
link_budget:
  tx_power_dbm: null
  noise_figure_db: 7.0
  user_power_dbm: 23.0
  pilot_gain: true
  power_control: 0.0
  full_power_loss_db: 110.0
  distances_m:
  - 35
  - 290
  shadowing_db: 6.0
known_drift:
  samples: 256
  scale: 1.0
calibration:
  samples: 256
  scale: 1.0
max_memory_gb: 8.0
seed: 0
output_dir: finished_feedback
resume: false
method:
  _target_: baselines.DigitalLinear
  kind: rzf
  normalize: stream
  estimator: paths
  tracker: null
method_name: null
compare:
- ideal
methods:
  ideal:
    base: rzf
    csi: perfect
estimator: null
tracker: null
scheduler: null
estimators: {}
trackers: {}
schedulers: {}
num_realizations: 4
snr_db:
- 10
receiver: mmse
outage_db: 0.0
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
  delay_line_w: 0.285
study:
  _target_: precoders.studies.snapshot.SnapshotStudy
probes: {}
sweep: {}
figures: []
style: screen
names: {}
label_prefix: tab
cdf: []
title: Hybrid precoders
max_points: 2000
suite: []
suite_overrides: []
dtype: complex64
device: cpu
chunk_size: null
shard: 0
num_shards: 1
save_tensors: true
save_mat: false
progress: false
overwrite: false
