"""Slow, plain NumPy answers that share no code with the package."""

import functools
import itertools

import numpy as np
import scipy.linalg


def user_rates(channel, precoder, noise_var):
    """Bit/s/Hz of each user, for one realisation."""
    channel, precoder = np.asarray(channel, complex), np.asarray(precoder, complex)
    rates = []
    for user, columns in enumerate(np.split(np.arange(precoder.shape[1]), len(channel))):
        own, others = channel[user] @ precoder[:, columns], channel[user] @ np.delete(precoder, columns, 1)
        disturbance = others @ others.conj().T + noise_var * np.eye(len(own))
        rates.append(np.linalg.slogdet(np.eye(len(own)) + np.linalg.solve(disturbance, own @ own.conj().T))[1])
    return np.array(rates) / np.log(2)


def mean_sum_rate(channels, precoders, noise_var):
    return np.mean([user_rates(h, f, noise_var).sum() for h, f in zip(channels, precoders, strict=True)])


@functools.cache
def _two_chain_patterns(num_tx, bits):
    """Every F_RF of two columns, up to their order and phase: each column's connections, and the projector on both."""
    settings = [0, *np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)]
    columns = np.array([c for c in itertools.product(settings, repeat=num_tx) if next((x for x in c if x), 1) == 1])
    analog = columns[np.array(list(itertools.combinations(range(len(columns)), 2)))].transpose(0, 2, 1)
    return (analog != 0).sum(1), analog @ np.linalg.pinv(analog)


def best_efficiency(channel, noise_var, bits, model):
    """The optimum for two single-antenna users and two chains, over every connection pattern and phase.

    For each F_RF, the best linear precoder follows from uplink-downlink duality on a grid of powers.
    """
    links, projector = _two_chain_patterns(channel.shape[-1], bits)
    circuit = (links > 0).sum(1) * model.chain_w + links.sum(1) * model.link_w(True) + model.baseband_w
    gram = np.einsum("ia,pab,jb->ijp", channel, projector, channel.conj(), optimize=True) / noise_var
    first, second, cross = gram[0, 0].real.copy(), gram[1, 1].real.copy(), np.abs(gram[0, 1]) ** 2
    best = 0
    for total in np.geomspace(0.005, 1, 30):
        gain = 1  # the largest (1 + SINR₁)(1 + SINR₂)
        for split in np.linspace(0, 1, 11):
            p, q = total * split, total * (1 - split)
            alone = (1 + p * first) * (1 + q * second)
            gain = np.maximum(gain, (alone - p * q * cross) ** 2 / alone)
        best = max(best, (np.log2(gain) / (circuit + total * model.amplifier_w)).max())
    return best


def textbook_wmmse(channel, noise_var, precoder, iterations):
    """Shi et al. for one realisation, with N_T × N_T solves and bisection on the power multiplier."""
    users, num_rx, num_tx = channel.shape
    for _ in range(iterations):
        quadratic, linear = np.zeros((num_tx, num_tx), complex), []
        for h, own in zip(channel, np.split(precoder, users, 1), strict=True):
            received = h @ precoder
            u = np.linalg.solve(received @ received.conj().T + noise_var * np.eye(num_rx), h @ own)
            weight = np.linalg.inv(np.eye(own.shape[1]) - u.conj().T @ h @ own)
            linear.append(h.conj().T @ u @ weight)
            quadratic += linear[-1] @ u.conj().T @ h
        linear = np.hstack(linear)
        low, high = 0.0, np.linalg.norm(linear)
        while high - low > 1e-6 * high and high > 1e-9:
            middle = (low + high) / 2
            precoder = np.linalg.solve(quadratic + middle * np.eye(num_tx), linear)
            low, high = (middle, high) if np.linalg.norm(precoder) > 1 else (low, middle)
    return precoder / np.linalg.norm(precoder)


def band_rates(channel, precoder, noise_var, rx_analog=None):
    """Each user's mean rate for H [S, K, N_R, N_T] and F [S, N_T, K·M], behind any W_RF [K, N_R, chains]."""
    subcarriers, users, num_rx, _ = channel.shape
    rates = np.zeros(users)
    for s, k in np.ndindex(subcarriers, users):
        front = np.eye(num_rx) if rx_analog is None else scipy.linalg.orth(rx_analog[k].astype(complex), 1e-5)
        parts = np.split(front.conj().T @ channel[s, k] @ precoder[s].astype(complex), users, 1)
        others = noise_var * np.eye(front.shape[1]) + sum(x @ x.conj().T for j, x in enumerate(parts) if j != k)
        rates[k] += np.log2(np.linalg.det(others + parts[k] @ parts[k].conj().T).real / np.linalg.det(others).real)
    return rates / subcarriers


def assert_phase_shifters(analog, bits, subarrays=False, switched=False):
    antennas, chains = analog.shape[-2:]
    wired = (
        np.kron(np.eye(chains), np.ones((antennas // chains, 1))) > 0
        if subarrays
        else np.full((antennas, chains), True)
    )
    entries = analog[..., wired]
    entries = (entries[entries != 0] if switched else entries) * antennas**0.5
    assert not analog[..., ~wired].any()
    np.testing.assert_allclose(abs(entries), 1, atol=1e-5)
    if bits is not None:
        np.testing.assert_allclose(entries ** (2**bits), 1, atol=1e-3)
