_target_: precoders.MUSIC
max_paths: 12
oversampling: 16
