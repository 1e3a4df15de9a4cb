# @package _global_
# A pool of users and one or more stations, over many slots; see docs/cell.md
study:
  _target_: precoders.studies.cell.CellStudy
  num_slots: 40
  warm_up_slots: 0        # that run before those, and are not scored
  num_sites: 1            # or 7 or 19 of UMa or UMi; see docs/network.md
  stations_per_site: null # those that share their estimates; null: a site's sectors, or all of a file
  neighbour_price: 1.0    # a factor on the price of a station's harm to other sites
  report_period: null     # slots between reports of the other sites' interference; null: a running mean
  idle_share: 0.0         # of time and band, which carries no data
  num_sectors: null       # 1 or 3; null: one, three with several sites, or the stations of a file
  pool_size: null         # null: twice the users that all stations serve at once, or those of a file's drop
  sounding_period: 5      # slots, with pilots
  average_pilots: true    # with earlier ones, as far as a user's motion allows
  analog_period: 1        # slots for which F_RF is held
  mcs_table: null         # 1 or 2: link adaptation, through Sionna
  bler_target: 0.1
  resource_elements: 576  # of one stream of a block
  max_transmissions: 1    # of a block; more need mcs_table
  harq_delay_slots: 8     # until a lost block is sent again
  adapt_rank: false       # true: up to system.num_streams streams for each user
  slot_ms: null           # under traffic; null: channel.step_ms, or 1
  fairness_slots: 30      # under traffic: the time constant of the scheduler's memory

title: A cell
num_realizations: 10  # drops
snr_db: 10
dtype: complex128     # near and far users differ by more than single precision resolves
figures:
  - {name: rates, metrics: [net_rate, geometric_mean_rate, edge_rate]}
  - {name: users, metrics: [user_rate], cdf: true}
  - {name: users_mbps, metrics: [user_mbps], cdf: true}
