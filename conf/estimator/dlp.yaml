_target_: baselines.DLPEstimator
checkpoint: null  # null: the shipped weights
num_beams: 32
