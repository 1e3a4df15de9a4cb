# @package probes.cost
# Latency, operations and parameters
_target_: precoders.metrics.Cost
realizations: 5
