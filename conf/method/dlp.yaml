_target_: baselines.DLP
checkpoint: null  # null: the shipped weights
estimator: null   # null: the checkpoint's own network
tracker: null
