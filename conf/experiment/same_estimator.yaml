# @package _global_
defaults:
  - comparison
  - _self_

# The paper's figures compare precoders, so robust has the estimator of the others there. estimator=bayes changes all.
methods:
  robust: {estimator: paths}
