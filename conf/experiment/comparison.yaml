# @package _global_
title: "The four methods, all at full power"
compare: [dlp, dbp, robust]
methods:
  dbp: {full_power: true}
