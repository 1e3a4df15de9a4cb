system:
  num_tx: 16
  num_rf: 4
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
  num_polarizations: 1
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
  _target_: precoders.PilotCSI
  history: 1
  lag: null
  num_slots: 2
  refine_slots: 0
  snr_db: 15.0
  seed: 0
  design: random
  noise_at_antennas: false
  coherence: 1000
  site_drops: 100
  estimator: null
impairments:
  phase_deg: 0.0
  gain_db: 0.0
  reciprocity_deg: 0.0
  reciprocity_db: 0.0
  evm: 0.0
mismatch:
  _target_: precoders.Drift
  std_angle_deg: 1.0
  std_phase_deg: 30.0
  rho: 0.7
known_drift:
  samples: 256
  scale: 1.0
model:
  _target_: baselines.Unfolded
  layers: 2
  checkpoint: null
  fixed_step: 0.15
  baseband: own
  estimator:
    _target_: precoders.PathEstimator
    max_paths: 16
    oversampling: 3
    refinements: 2
    false_alarms: 0.1
  tracker: null
seed: 0
training:
  _target_: precoders.learning.training.Training
  epochs: 2
  learning_rate: 0.05
  batch_size: 4
  batches_per_epoch: 3
  snr_range_db:
  - 0
  - 30
  objective: sum_rate
  user_weights: null
  exact_share: 0.5
devices: 1
file: []
the hash of the code of: {}
