_target_: baselines.DBP
full_power: false
rounds: 30
estimator: paths
tracker: null
