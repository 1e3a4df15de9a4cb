_target_: precoders.PerfectCSI
history: 1  # snapshots known
lag: null   # steps from the last one to transmission; null: one step of the mismatch, none of a file
