_target_: baselines.SohrabiYu
sweeps: 8
estimator: paths
tracker: null
