_target_: precoders.Moving
doppler_deg: 24.5     # the largest phase turn in a step: 30 km/h at 2.45 GHz, 1 ms
angle_rate_deg: 0.02
std_angle_deg: 0.02   # the random drift on top
std_phase_deg: 3.0
rho: 0.7
speeds: [1.0]         # factors, of which each user has one at a time
dwell_steps: 40.0
