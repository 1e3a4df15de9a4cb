# @package _global_
# topic: Cells, networks and traffic
defaults:
  - _self_
  - override /channel: 3gpp
  - override /csi: perfect
  - override /mismatch: none
  - override /method: rzf
  - override /study: cell
  - override /traffic: ftp3

title: "The label single_user32 of the experiment load, with fresh and with old reports of the interference"
num_realizations: 1
dtype: complex64
system:
  {num_tx: 128, num_rows: 8, num_polarizations: 2, row_spacing: 0.8, rows_per_port: 4, tilt_deg: 12.0, num_users: 1,
   num_rx: 4, rx_polarizations: 2, num_streams: 4, num_subcarriers: 2, carrier_hz: 4.0e+9, bandwidth_hz: 10.0e+6}
channel:
  {spec_version: 16.1, isd_m: 200.0, downtilt_deg: 0.0, speed_kmh: 3.0, outdoor_speed_kmh: 30.0, in_cars: true, step_ms: 2.0}
link_budget: {tx_power_dbm: 41}
csi: {lag: 2, period_slots: 10}
study:  # as in the simulator NR_DL_SLS, the sectors do not cooperate, and a drop lasts for 0.3 and 2 s
  {num_sites: 7, stations_per_site: 1, pool_size: 210, warm_up_slots: 150, num_slots: 1000, mcs_table: 2,
   idle_share: 0.42, max_transmissions: 4, harq_delay_slots: 4, adapt_rank: true}
method_name: single_user32
sweep:
  study.report_period: [null, 10]
  traffic.files_per_second: [0.37, 0.78, 1.08]
figures:
  - {name: perceived, metrics: [perceived_mbps, edge_perceived_mbps], x_metric: utilization}
