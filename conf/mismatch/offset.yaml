_target_: precoders.Offset
max_deg: 7.0
