_target_: precoders.Robust
estimator: paths
tracker: doppler
drift_model:
  _target_: precoders.DriftModel
  enabled: true      # false: ignore the drift
  correlation: true  # false: set the fitted rho to 0
solver:
  _target_: precoders.StochasticWMMSE
  rounds: 30
  samples: 16
  momentum: 0.8
factorization:
  _target_: precoders.HybridFactorization
  plain_sweeps: 20
  weighted_sweeps: 3
  search_width: 8
user_weights: null
objective: sum_rate  # or proportional_fair, max_min
climb: null          # null: on a band or sub-arrays, with hybrid receivers, or for a fair objective
ascent:
  _target_: precoders.RateAscent
  rounds: 100
  step: 0.3
  samples: 4
