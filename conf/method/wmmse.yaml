_target_: baselines.DigitalWMMSE
iterations: 30
estimator: paths
tracker: null
