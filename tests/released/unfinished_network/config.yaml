system:
  num_tx: 4
  num_rf: 2
  num_users: 2
  num_rx: 1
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
  _target_: precoders.TR38901Channel
  model: uma
  spec_version: 19.2
  speed_kmh: 0.0
  outdoor_speed_kmh: null
  step_ms: 1.0
  indoor_share: null
  standard_drop: null
  path_loss: false
  isd_m: null
  downtilt_deg: null
  high_loss_share: null
  in_cars: false
  delay_spread_ns: 100.0
  sector_deg:
  - -60
  - 60
  normalize: drop
  training_drops: 2000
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
mismatch:
  _target_: precoders.NoMismatch
impairments:
  phase_deg: 5.0
  gain_db: 0.5
  reciprocity_deg: 5.0
  reciprocity_db: 0.35
  evm: 0.035
link_budget:
  tx_power_dbm: 44
  noise_figure_db: 7.0
  user_power_dbm: 23.0
  pilot_gain: true
  power_control: 0.8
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
output_dir: unfinished_network
resume: false
method:
  _target_: baselines.DigitalLinear
  kind: rzf
  normalize: stream
  estimator: paths
  tracker: null
method_name: null
compare:
- wmmse
methods: {}
estimator:
  _target_: precoders.BayesEstimator
  iterations: 10
  covariance: true
tracker: null
scheduler: null
estimators: {}
trackers: {}
schedulers: {}
num_realizations: 2
snr_db: 10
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
  _target_: precoders.studies.cell.CellStudy
  num_slots: 2
  num_sites: 7
  stations_per_site: null
  neighbour_price: 1.0
  idle_share: 0.0
  num_sectors: null
  pool_size: 21
  sounding_period: 5
  average_pilots: true
  analog_period: 1
  mcs_table: null
  bler_target: 0.1
  resource_elements: 576
probes: {}
sweep: {}
figures: []
style: screen
names: {}
label_prefix: tab
cdf: []
title: A cell
max_points: 2000
suite: []
suite_overrides: []
dtype: complex128
device: cpu
chunk_size: null
shard: 0
num_shards: 1
save_tensors: false
save_mat: false
progress: false
overwrite: false
