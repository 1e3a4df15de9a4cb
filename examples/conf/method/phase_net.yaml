_target_: examples.phase_net.PhaseNet
width: 16
estimator: paths
checkpoint: null
