# @package probes.convergence
# The rate after each round
_target_: precoders.metrics.Convergence
rounds: 30
