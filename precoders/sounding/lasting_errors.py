"""How much the radio's errors weigh in a sounding, given that they are the same in each of its slots.

An estimator takes the error of every row of Φ for independent noise, so it expects n rows that measure the same
direction to leave 1/n of it. The radio's errors do not average out like that. Each row is therefore given the
variance of a white noise that has the same power as those errors within the span of Φ.
"""

from dataclasses import replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.linalg import energy
from precoders.signals.observation import Observation

_UNMEASURED = 1e-3  # a direction with less than this share of the largest singular value is outside the span


def span_of(pilots: Complex[Tensor, "measurements tx"]) -> Complex[Tensor, "measurements rank"]:
    """An orthonormal basis of the soundings that any channel can give through these pilots."""
    basis, sizes, _ = torch.linalg.svd(pilots.detach(), full_matrices=False)
    return basis[:, sizes > _UNMEASURED * sizes[0]]


def reciprocity_weight(pilots: Complex[Tensor, "measurements tx"]) -> float:
    """The factor `tr(Φ Φᴴ) / rank(Φ)` on the variance of the error of reciprocity, which all rows have in common."""
    return float(energy(pilots.detach())) / span_of(pilots).shape[-1]


def shifter_weight(
    rows: Complex[Tensor, "measurements tx"], span: Complex[Tensor, "measurements rank"], chains: int
) -> float:
    """The factor on the variance of the phase shifters' errors, which only the rows of one chain have in common.

    Args:
        rows: As they are set on the network. They take the chains in turn.
        span: The `span_of` the pilots, as combinations of those rows.
        chains: N_RF.
    """
    chain = torch.arange(len(rows), device=rows.device) % chains
    correlation = (rows @ rows.mH).detach() * (chain[:, None] == chain)
    return float((span.mH @ correlation @ span).diagonal().real.mean())


def with_lasting_error(observation: Observation, lasting_var: Float[Tensor, "... users"] | None) -> Observation:
    """The observation with the radio's errors added to its noise.

    For fixed pilots, `lasting_var` includes the weights above. Pilots that vary seek new directions, so their rows
    are taken to repeat themselves only once all soundings together have more rows than there are antennas.
    """
    if lasting_var is None:
        return observation
    if observation.pilots_vary:
        measurements, antennas = observation.rows.shape[-2:]
        earlier = 0 if observation.earlier is None else observation.earlier.numel() // observation.sounding.numel()
        lasting_var = lasting_var * max(1, (earlier + 1) * measurements / antennas)
    return replace(observation, error_var=observation.user_error_var + lasting_var)
