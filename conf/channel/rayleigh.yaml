_target_: precoders.RayleighChannel
delay_spread_ns: 100.0  # on a band
