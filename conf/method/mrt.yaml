# Digital maximum ratio
_target_: baselines.DigitalLinear
kind: mrt
normalize: stream  # total: scale the precoder as a whole
estimator: paths
tracker: null
