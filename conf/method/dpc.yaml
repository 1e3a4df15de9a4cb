_target_: baselines.DirtyPaperBound
iterations: 20
