_target_: precoders.RayleighChannel
