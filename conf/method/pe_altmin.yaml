# PE-AltMin: factors WMMSE by phase extraction
_target_: baselines.PEAltMin
rounds: 50
refit_baseband: true
estimator: paths
tracker: null
