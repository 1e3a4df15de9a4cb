_target_: baselines.PEAltMin
rounds: 50
refit_baseband: true
estimator: paths
tracker: null
