# The users report their directions through a codebook; see docs/feedback.md
defaults:
  - perfect
  - _self_

_target_: precoders.FeedbackCSI
codebook: etype2  # or type1, rvq, learned
combination: 6    # etype2: 1 to 8
bits: 30          # rvq and learned: for one direction on one subcarrier
num_pilots: 8     # learned: in the downlink
checkpoint: null  # a codebook's trained weights; null: the shipped ones, which train.py trains anew
refit_rounds: 3   # in which a user fits its report to its receiver
nmse_db: null     # of a user's knowledge of its channel; null: exact
miss: null        # the share of a channel that bayes expects a report to leave out; null: learned
coherence: 1000   # channel uses, of which net_rate takes the downlink pilots' share
