num_tx: 64
num_rf: 16
num_users: 8
num_rx: 2
num_streams: 1
spacing: 0.5    # wavelengths
phase_bits: 4   # null: continuous phases
dac_bits: null  # null: ideal DACs
