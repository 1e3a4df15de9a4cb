# The wideband design of Sohrabi and Yu
_target_: baselines.SohrabiYu
sweeps: 8
estimator: paths
tracker: null
