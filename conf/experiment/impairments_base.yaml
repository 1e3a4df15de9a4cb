# @package _global_
defaults:
  - _self_
  - override /channel: 3gpp
  - override /mismatch: none
  - override /method: robust
  - override /estimator: bayes

title: "UMa from three slots of adaptive pilots, or from two and one through F_RF, with one estimator for all"
num_realizations: 50
snr_db: [25]
csi: {design: adaptive, num_slots: 3}
compare: [digital, proposed, proposed_best, dlp, dlp_best, dbp_rate, altmin, robust_refined, proposed_refined, dlp_refined,
  dbp_refined, altmin_refined]
methods:
  dlp: {checkpoint: 3gpp_line}
  proposed_best: {base: proposed, baseband: wmmse}
  dlp_best: {base: dlp, baseband: wmmse}
  robust_refined: {base: robust, csi: &refining {num_slots: 2, refine_slots: 1}}
  proposed_refined: {base: proposed, csi: *refining}
  dlp_refined: {base: dlp, csi: *refining}
  dbp_refined: {base: dbp_rate, csi: *refining}
  altmin_refined: {base: altmin, csi: *refining}
  proposed_best_refined: {base: proposed_best, csi: *refining}
  dlp_best_refined: {base: dlp_best, csi: *refining}
figures:
  - name: rate
    title: "Three slots of pilots"
    metrics: [sum_rate]
    methods: [digital, robust, altmin, dbp_rate, proposed, proposed_best, dlp, dlp_best]
  - name: refined
    title: "Two slots of pilots, and one through F_RF"
    metrics: [sum_rate]
    methods: [digital, robust_refined, altmin_refined, dbp_refined, proposed_refined, dlp_refined]
