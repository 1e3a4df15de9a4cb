_target_: precoders.PathEstimator
max_paths: 16
oversampling: 3
refinements: 2
false_alarms: 0.1
