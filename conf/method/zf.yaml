# Digital zero forcing
_target_: baselines.DigitalLinear
kind: zf
normalize: stream  # total: scale the precoder as a whole
estimator: paths
tracker: null
