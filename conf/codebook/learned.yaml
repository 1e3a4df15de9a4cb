# @package _global_
# csi=feedback csi.codebook=learned
defaults:
  - override /csi: feedback

csi: {codebook: learned}
