"""Scores of a precoder on the true channel. The names here are the public probes."""

from precoders.metrics.ber import BitErrorRate
from precoders.metrics.bler import BlockErrorRate
from precoders.metrics.convergence import Convergence
from precoders.metrics.cost import Cost
from precoders.metrics.patterns import BeamPattern
from precoders.metrics.standard import ErrorDistribution
from precoders.metrics.trial import Measurement, Probe, Trial
from precoders.metrics.worst_case import WorstCaseSINR

__all__ = [
    "BeamPattern",
    "BitErrorRate",
    "BlockErrorRate",
    "Convergence",
    "Cost",
    "ErrorDistribution",
    "Measurement",
    "Probe",
    "Trial",
    "WorstCaseSINR",
]
