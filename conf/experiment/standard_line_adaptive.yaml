# @package _global_
defaults:
  - _self_
  - override /channel: 3gpp
  - override /mismatch: none
  - override /method: robust
  - override /estimator: learned
  - override /tracker: posterior

title: "3GPP channels from adaptive pilots, with the learned estimator for all: a line of 64 antennas, one carrier, no path loss"
num_realizations: 50
snr_db: [10, 25]
csi: {design: adaptive}
compare: [digital, robust_bayes, proposed_best, altmin_best, unfolded_best, dlp_best, dbp_best, codebook_best, wmmse_best]
methods:
  robust_bayes: {base: robust, estimator: bayes}
  proposed_best: {base: proposed, baseband: wmmse}
  altmin_best: {base: altmin}
  unfolded: {checkpoint: 3gpp_line}
  dbp_best: {base: dbp_rate}
  unfolded_best: {base: unfolded, baseband: wmmse}
  dlp: {checkpoint: 3gpp_line}
  dlp_best: {base: dlp, baseband: wmmse}
  codebook_best: {base: codebook, baseband: wmmse}
  wmmse_best: {base: wmmse, accelerated: true}
  # The other labels of the suite, so that one list under `compare` serves all its members
  unfolded_default: {base: unfolded, checkpoint: null}
  robust_white: {base: robust, estimator: bayes_white}
  proposed_bayes: {base: proposed, estimator: bayes}
  altmin_bayes: {base: altmin, estimator: bayes}
  codebook_bayes: {base: codebook, estimator: bayes}
  dlp_bayes: {base: dlp, estimator: bayes}
  wmmse_bayes: {base: wmmse_best, estimator: bayes}
  dlp_wmmse: {base: dlp, baseband: wmmse}
sweep:
  channel.model: [uma, umi, cdl_c, cdl_d]
figures:
  - {name: rate, metrics: [sum_rate], x: method}
