defaults:
  - feedback
  - _self_

codebook:
  _target_: examples.phase_codebook.PhaseCodebook
  phase_bits: 2
