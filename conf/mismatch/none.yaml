_target_: precoders.NoMismatch
