_target_: baselines.PhasedZF
estimator: paths
tracker: null
