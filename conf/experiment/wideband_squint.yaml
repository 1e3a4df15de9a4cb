# @package _global_
defaults:
  - _self_
  - override /channel: clustered
  - override /csi: perfect
  - override /mismatch: none
  - override /method: robust

title: "Bandwidth and beam squint, on a line of 64 antennas and 16 chains at 28 GHz"
num_realizations: 50
snr_db: [10]
system: {num_subcarriers: 16, carrier_hz: 28.0e+9}
compare: [proposed, altmin, pe_altmin, sohrabi_yu, wmmse]
methods:
  wmmse: {accelerated: true}
sweep:
  system.beam_squint: [false, true]
  system.bandwidth_hz: [0.1e+9, 1.0e+9, 2.0e+9, 4.0e+9]
figures:
  - {name: rate, metrics: [sum_rate], x: system.bandwidth_hz}
