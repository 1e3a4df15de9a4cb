# @package _global_
# DLP trains its two networks on losses of their own.
defaults:
  - override /training: dlp
