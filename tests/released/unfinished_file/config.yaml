system:
  num_tx: 64
  num_rf: 8
  num_users: 8
  num_rx: 2
  num_streams: 1
  spacing: 0.5
  phase_bits: 4
  dac_bits: null
channel:
  _target_: precoders.FileChannel
  path: four_users.npy
  key: null
  imag_key: null
  axes: null
  conjugate: false
  subcarrier: 0
  normalize: global
  allow_real: false
  split: all
csi:
  _target_: precoders.PerfectCSI
  history: 1
  lag: null
mismatch:
  _target_: precoders.NoMismatch
seed: 0
output_dir: unfinished_file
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
- robust
- wmmse
- dbp
methods: {}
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
probes: {}
sweep: {}
figures: []
title: Hybrid precoders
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
