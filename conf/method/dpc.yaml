# The sum capacity: a bound that knows the true channel
_target_: baselines.DirtyPaperBound
iterations: 20
