defaults:
  - perfect

_target_: precoders.NoisyCSI
nmse_db: -20.0
