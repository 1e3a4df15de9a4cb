# @package _global_
title: "The default scenario"
compare: [dlp, unfolded, dbp, dbp_rate, altmin, robust, wmmse]
methods:
  dbp_full: {base: dbp, full_power: true}  # runs only if added to compare
figures:
  - {name: sum_rate, metrics: [sum_rate]}
  - {name: efficiency, title: "Rate against energy efficiency, along the SNR", metrics: [sum_rate], x_metric: energy_efficiency, xscale: log}
