_target_: precoders.LMMSE
sector_deg: 90.0
