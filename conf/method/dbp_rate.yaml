defaults:
  - dbp
  - _self_

objective: sum_rate
