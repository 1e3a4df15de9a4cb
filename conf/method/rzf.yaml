# Digital regularised zero forcing
_target_: baselines.DigitalLinear
kind: rzf
normalize: stream  # total: scale the precoder as a whole
estimator: paths
tracker: null
