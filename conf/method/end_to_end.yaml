# A digital precoder that was trained together with codebook=learned
_target_: baselines.EndToEnd
checkpoint: null  # null: those of csi.checkpoint, or else the shipped weights
estimator: paths
tracker: null
