# A training has pilots also on channel=file, unless its model or its codebook chooses otherwise.
defaults:
  - override /csi: pilots
