# @package _global_
# topic: Cells, networks and traffic
defaults:
  - _self_
  - override /channel: 3gpp
  - override /csi: pilots_at_antennas
  - override /impairments: typical
  - override /mismatch: none
  - override /method: robust
  - override /estimator: bayes
  - override /study: cell
  - override /traffic: ftp3

title: "Dense Urban A under traffic: at which load does a hybrid radio lose?"
num_realizations: 4
dtype: complex64
system:  # that of dense_urban, with up to four streams for a user
  {num_tx: 128, num_rows: 8, num_polarizations: 2, row_spacing: 0.8, rows_per_port: 2, tilt_deg: 12.0,
   num_rx: 4, rx_polarizations: 2, num_streams: 4, num_subcarriers: 2, carrier_hz: 4.0e+9, bandwidth_hz: 10.0e+6}
channel:
  {spec_version: 16.1, isd_m: 200.0, downtilt_deg: 0.0, speed_kmh: 3.0, outdoor_speed_kmh: 30.0, in_cars: true, step_ms: 2.0}
link_budget: {tx_power_dbm: 41, power_control: 0.8}
csi: {lag: 1, coherence: 2912}  # the pilots take the same share of the time as in dense_urban
study:
  num_sites: 7
  pool_size: 210
  warm_up_slots: 100
  num_slots: 400
  mcs_table: 2
  idle_share: 0.42
  max_transmissions: 4
  harq_delay_slots: 4
  adapt_rank: true
method_name: hybrid16
compare: [digital32, digital64, proposed16, single_user32]
methods:
  digital32: {base: digital, system: {rows_per_port: 4}}
  digital64: {base: digital}
  proposed16: {base: proposed, baseband: wmmse}
  single_user32:  # one user at a time, from an exact channel that is taken every 20 ms and arrives 4 ms later
    base: rzf
    system: {rows_per_port: 4, num_users: 1}
    impairments: none
    csi: {base: perfect, lag: 2, period_slots: 10}
names:
  hybrid16: robust, 16 chains
  proposed16: proposed at its best, 16 chains
  digital32: digital, 32 ports
  digital64: digital, 64 ports
  single_user32: one user at a time, 32 ports
sweep:
  traffic.files_per_second: [0.37, 1.08, 2.0]
figures:
  - {name: perceived, metrics: [perceived_mbps], x_metric: utilization}
  - {name: edge, metrics: [edge_perceived_mbps], x_metric: utilization}
  - {name: energy, metrics: [mbit_per_joule], x_metric: utilization}
  - {name: by_load, metrics: [perceived_mbps, utilization, unfinished_share], x: traffic.files_per_second}
