_target_: precoders.BayesEstimator
iterations: 10
