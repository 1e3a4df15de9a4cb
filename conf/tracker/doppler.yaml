_target_: precoders.Tracker
