"""Users with two polarisations. `test_rays.py` holds those of 3GPP's channels against Sionna."""

import pytest
import torch

import precoders as p
from precoders.base.linalg import power
from precoders.base.randomness import seeded
from precoders.channels.interferers import Interferers

pytestmark = pytest.mark.inference


@pytest.mark.parametrize("polarizations", [1, 2])
@pytest.mark.parametrize("kind", [p.CorrelatedChannel, p.ClusteredChannel])
def test_the_two_polarisations_have_the_power_1_and_are_uncorrelated(kind, polarizations):
    system = p.System(8, 4, 4, 4, num_polarizations=polarizations, num_subcarriers=2, rx_polarizations=2)
    first, second = kind(system)(1000, seeded("evaluation")).snapshots.chunk(2, -2)
    assert [float(power(x).mean()) for x in (first, second)] == pytest.approx([1, 1], abs=0.03)
    assert (first * second.conj()).mean().abs() < 0.03


@pytest.mark.parametrize(("rx_polarizations", "modes"), [(1, [32, 0, 0, 0]), (2, [16, 16, 0, 0])])
def test_a_line_of_sight_carries_a_stream_for_each_polarisation(rx_polarizations, modes):
    system = p.System(8, 2, 1, 4, num_polarizations=2, rx_polarizations=rx_polarizations)
    channel = p.CorrelatedChannel(system, los_share=1)(1, seeded("evaluation")).snapshots
    assert torch.linalg.svdvals(channel).square().flatten() == pytest.approx(modes, abs=1e-9)


def test_an_interferer_reaches_both_polarisations_independently():
    expected = torch.kron(torch.eye(2), torch.tensor([[1, -1j], [1j, 1]])).to(torch.complex128)
    assert torch.allclose(Interferers([30], 0).covariance(4, 2), expected)


def test_an_odd_number_of_antennas_is_refused():
    with pytest.raises(p.InputError, match=r"rx_polarizations must be a divisor of num_rx \(3\)"):
        p.System(num_rx=3, rx_polarizations=2)
