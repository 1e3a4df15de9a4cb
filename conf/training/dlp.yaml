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
