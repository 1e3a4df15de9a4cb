_target_: examples.strongest_beams.StrongestBeams
loading: 1.0
estimator: paths
