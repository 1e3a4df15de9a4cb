defaults:
  - perfect
  - _self_

_target_: precoders.PilotCSI
num_slots: 2
snr_db: 15.0  # null: follow snr_db
seed: 0       # of the pilot matrix alone
