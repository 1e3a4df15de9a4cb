defaults:
  - train_schema
  - system: default
  - csi: pilots
  - mismatch: none
  - channel: correlated
  - trainer: default
  - _self_
  - override csi: pilots  # also for channel=file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

training:
  _target_: baselines.dlp.training.Training
  batch_size: 512
  batches_per_epoch: 500
  snr_range_db: [-10, 35]
  estimator:
    _target_: baselines.dlp.training.Schedule
    hidden: [1024, 512, 256]
    epochs: 16
    learning_rate: 0.003
  analog:
    _target_: baselines.dlp.training.Schedule
    hidden: [512]
    epochs: 6
    learning_rate: 0.003

seed: 0
output_dir: outputs/train_${now:%Y-%m-%d_%H-%M-%S}
resume: false

hydra:
  output_subdir: null
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
