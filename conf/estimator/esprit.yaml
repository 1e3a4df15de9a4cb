_target_: precoders.ESPRIT
max_paths: 20
