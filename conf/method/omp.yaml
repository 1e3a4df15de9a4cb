# Factors WMMSE over array responses
_target_: baselines.SparseOMP
oversampling: 4
refit_baseband: true
estimator: paths
tracker: null
