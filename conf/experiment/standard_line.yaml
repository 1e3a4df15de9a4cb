# @package _global_
defaults:
  - _self_
  - override /channel: 3gpp
  - override /csi: pilots_at_antennas
  - override /mismatch: none
  - override /method: robust

title: "3GPP channels from random pilots: a line of 64 antennas, one carrier, no path loss"
num_realizations: 50
snr_db: [10, 25]
compare:
  [digital, robust_white, proposed, proposed_bayes, proposed_best, altmin, altmin_bayes, codebook, codebook_bayes,
   codebook_best, dlp, dlp_wmmse, dlp_bayes, dlp_best, unfolded, unfolded_default, unfolded_best, wmmse, wmmse_bayes]
methods:  # all have the tracker, which acts where there is a history
  altmin: {tracker: doppler}
  codebook: {tracker: doppler}
  dlp: {tracker: doppler, checkpoint: 3gpp_line}
  unfolded: {tracker: doppler, checkpoint: 3gpp_line}
  unfolded_default: {base: unfolded, checkpoint: null}
  wmmse: {tracker: doppler, accelerated: true}
  robust_white: {base: robust, estimator: bayes_white}
  proposed_bayes: {base: proposed, estimator: bayes}
  altmin_bayes: {base: altmin, estimator: bayes}
  codebook_bayes: {base: codebook, estimator: bayes}
  dlp_bayes: {base: dlp, estimator: bayes}
  wmmse_bayes: {base: wmmse, estimator: bayes}
  robust_bayes: {base: robust}
  altmin_best: {base: altmin_bayes}
  wmmse_best: {base: wmmse_bayes}
  dlp_wmmse: {base: dlp, baseband: wmmse}
  proposed_best: {base: proposed_bayes, baseband: wmmse}
  codebook_best: {base: codebook_bayes, baseband: wmmse}
  dlp_best: {base: dlp_bayes, baseband: wmmse}
  dbp_best: {base: dbp_rate, estimator: bayes}
  unfolded_best: {base: unfolded, estimator: bayes, baseband: wmmse}
sweep:
  channel.model: [uma, umi, cdl_c, cdl_d]
figures:
  - name: rate
    metrics: [sum_rate]
    x: method
    methods: [digital, robust, proposed, proposed_best, altmin, altmin_bayes, dlp, dlp_wmmse, dlp_best, unfolded, unfolded_best]
