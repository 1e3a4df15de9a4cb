_target_: precoders.GridOMP
oversampling: 2
max_atoms: 16
