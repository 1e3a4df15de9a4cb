# MO-AltMin: factors WMMSE by conjugate gradients
_target_: baselines.AltMin
rounds: 20
steps: 5
refit_baseband: true
estimator: paths
tracker: null
