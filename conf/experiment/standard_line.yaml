# @package _global_
defaults:
  - _self_
  - override /channel: 3gpp
  - override /mismatch: none
  - override /method: robust

title: "3GPP channels from pilots: a line of 64 antennas, one carrier"
num_realizations: 50
snr_db: [10, 25]
compare: [proposed, proposed_bayes, altmin, altmin_bayes, codebook, codebook_bayes, dlp, dlp_bayes, wmmse, wmmse_bayes]
methods:  # all have the tracker, which acts where there is a history
  altmin: {tracker: doppler}
  codebook: {tracker: doppler}
  dlp: {tracker: doppler, checkpoint: 3gpp_line}
  wmmse: {tracker: doppler, accelerated: true}
  proposed_bayes: {base: proposed, estimator: bayes}
  altmin_bayes: {base: altmin, estimator: bayes}
  codebook_bayes: {base: codebook, estimator: bayes}
  dlp_bayes: {base: dlp, estimator: bayes}
  wmmse_bayes: {base: wmmse, estimator: bayes}
sweep:
  channel.model: [uma, umi, cdl_c, cdl_d]
figures:
  - {name: rate, metrics: [sum_rate], x: method}
