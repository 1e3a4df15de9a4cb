# @package _global_
defaults:
  - fig4_worst_case
  - _self_

title: "Fig. 5: worst-case SINR within ±13°"
mismatch: {max_deg: 13}
