num_tx: 64
num_rf: 16
num_users: 8
num_rx: 2
num_streams: 1
rx_polarizations: 1  # 2: a user has num_rx / 2 cross-polarised pairs
spacing: 0.5    # wavelengths
phase_bits: 4   # null: continuous phases
dac_bits: null  # null: ideal DACs

num_subcarriers: 1
carrier_hz: 2.45e+9
bandwidth_hz: 20.0e+6
beam_squint: null   # null: yes, unless the channel is a file or 3gpp

num_rows: 1         # the panel has num_tx / (num_rows * num_polarizations) columns
num_polarizations: 1
row_spacing: 0.5    # wavelengths
rows_per_port: 1    # the elements of a column that one port drives
tilt_deg: 0.0       # their electrical tilt, downwards

architecture: full  # or subarray: one chain an antenna
num_rx_rf: null     # chains at a user; null: one for each antenna

num_delays: 0       # true-time delay lines for each chain
max_delay_ps: null  # their range; null: the time in which light crosses the array
power_limit: total  # or antenna, user
min_distance_m: null  # how near a user may be; null: far, unless channel.range_m is set
