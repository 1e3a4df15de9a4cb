_target_: precoders.Drift
std_angle_deg: 1.0
std_phase_deg: 30.0
rho: 0.7
