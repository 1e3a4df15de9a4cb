# Conjugate phases, then zero forcing
_target_: baselines.PhasedZF
estimator: paths
tracker: null
