# @package _global_
defaults:
  - standard_line
  - _self_

title: "3GPP channels from random pilots: a 4 × 8 dual-polarised panel, 20 MHz at 3.5 GHz, no path loss"
system: {num_rows: 4, num_polarizations: 2, num_subcarriers: 8, carrier_hz: 3.5e+9}
methods:
  dlp: {checkpoint: 3gpp_panel}
  unfolded: {checkpoint: 3gpp_panel}
