system:
  num_tx: 16
  num_rf: 4
  num_users: 2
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
seed: 0
training:
  _target_: baselines.dlp.training.Training
  batch_size: 32
  batches_per_epoch: 5
  snr_range_db:
  - -10
  - 35
  estimator:
    _target_: baselines.dlp.training.Schedule
    hidden:
    - 8
    epochs: 2
    learning_rate: 0.003
  analog:
    _target_: baselines.dlp.training.Schedule
    hidden:
    - 8
    epochs: 1
    learning_rate: 0.003
devices: 1
file: []
