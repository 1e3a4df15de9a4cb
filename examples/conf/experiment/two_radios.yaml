# @package _global_
defaults:
  - _self_
  - override /study: cell
  - override /channel: 3gpp
  - override /mismatch: none
  - override /csi: pilots_at_antennas
  - override /impairments: typical
  - override /method: robust

title: "Sixteen chains: phase shifters or fixed columns?"
num_realizations: 4

# The network
study: {num_sites: 7, pool_size: 210, num_slots: 10}
channel: {isd_m: 200.0, speed_kmh: 3.0}
link_budget: {tx_power_dbm: 44, power_control: 0.8}

# The panel, with the hybrid radio
system: {num_rows: 4, num_polarizations: 2, num_rf: 16, num_subcarriers: 2, carrier_hz: 3.5e+9}
method_name: hybrid

# The other radio
compare: [columns]
methods:
  columns: {base: digital, system: {rows_per_port: 4}}

names: {hybrid: Phase shifters, columns: Fixed columns}
figures:
  - {name: choice, metrics: [throughput_mbps, edge_mbps, mbit_per_joule], x: method}
