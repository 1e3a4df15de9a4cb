# @package _global_
title: "A band of subcarriers behind one analog network"
suite:
  - wideband_chains
  - wideband_squint
