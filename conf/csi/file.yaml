defaults:
  - perfect
  - _self_

_target_: precoders.FileCSI
path: ???
key: null
imag_key: null
phase_key: null
nmse_db: null  # the error that the methods are told of; null: none
