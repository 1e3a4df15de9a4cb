# In place of snr_db; see docs/cell.md
tx_power_dbm: null # a number or a list; null for no link budget
noise_figure_db: 7.0
user_power_dbm: 23.0
pilot_gain: true   # all users send their pilots at once; false: one antenna at a time
power_control: 0.0 # pilots are lowered by this fraction of the dB by which a loss is under the next key
full_power_loss_db: 110.0
distances_m: [35, 290]  # of the users of a model that has no path loss
shadowing_db: 6.0
