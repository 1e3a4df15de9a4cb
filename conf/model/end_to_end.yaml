# @package _global_
# The pilots and the words of codebook=learned, together with the precoder
defaults:
  - /method@model: end_to_end
  - _self_
  - override /csi: feedback

csi: {codebook: learned}
model: {checkpoint: untrained}
training:
  learning_rate: 0.02
  snr_range_db: [10, 10]
