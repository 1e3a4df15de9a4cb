# @package _global_
defaults:
  - /method@model: unfolded
  - _self_

model:
  fixed_step: 0.15  # where the training starts
training:
  learning_rate: 0.05
  exact_share: 0.5
