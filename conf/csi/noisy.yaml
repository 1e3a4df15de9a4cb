defaults:
  - perfect
  - _self_

_target_: precoders.NoisyCSI
nmse_db: -20.0
