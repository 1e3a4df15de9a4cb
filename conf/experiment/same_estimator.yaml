# @package _global_
defaults:
  - comparison
  - _self_

# As comparison, but robust has the estimator of the others, since the paper's figures compare precoders
methods:
  robust: {estimator: paths}
