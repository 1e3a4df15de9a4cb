"""`proposed` for one realisation in plain NumPy, with dense matrices: one stream a user, half a wavelength.

Its arrays keep the precision of the input, though numpy.linalg always works in double.
"""

import numpy as np
from scipy.linalg import toeplitz
from scipy.stats import gamma


def rows(frequency, num_tx):
    return np.exp(-1j * np.outer(frequency, np.arange(num_tx, dtype=frequency.dtype) - (num_tx - 1) / 2))


def estimate_paths(sounding, noise, pilots, grid, beams, threshold):
    """Spatial frequencies and gains of one user."""
    num_tx, level = pilots.shape[1], np.mean(np.abs(sounding) ** 2)
    target, noise = sounding / np.sqrt(level), noise / level
    offsets, projection = np.arange(num_tx, dtype=grid.dtype) - (num_tx - 1) / 2, pilots.conj().T
    frequency, gains, residual = grid[:0], np.zeros((len(target), 0)), target
    while len(frequency) < min(16, 2 * len(pilots) // 3):
        match = np.sum(np.abs(residual @ beams.conj().T) ** 2, 0)
        if match.max() <= threshold * noise:
            break
        frequency = np.append(frequency, grid[match.argmax()])
        ridge = 4 * max(noise, (np.sum(np.abs(residual) ** 2) - match.max()) / target.size)
        for step in range(3):
            steering = rows(frequency, num_tx)
            atoms = steering @ projection
            inverse = atoms.conj().T @ np.linalg.inv(
                atoms @ atoms.conj().T + ridge * np.eye(len(atoms), dtype=atoms.dtype)
            )
            gains = target @ inverse
            residual = target - gains @ atoms
            if step < 2:
                slopes = (-1j * offsets * steering) @ projection
                curvature = ((slopes - slopes @ inverse @ atoms) @ slopes.conj().T * (gains.T @ gains.conj())).real
                gradient = np.sum(gains.conj() * (residual @ slopes.conj().T), 0).real
                change = np.linalg.solve(curvature + np.diag(0.01 * np.diag(curvature) + ridge), gradient)
                frequency = frequency + np.clip(change, -np.pi / num_tx, np.pi / num_tx)
    wrapped = (frequency + np.pi) % (2 * np.pi) - np.pi
    return wrapped, gains * np.sqrt(level) * rows(frequency - wrapped, num_tx)[:, 0]


def path_moments(frequency, samples, num_tx):
    """Mean row and covariance of one drifting path, by Gauss-Hermite quadrature."""
    (mean_angle, mean_phase), covariance = samples
    nodes, weights = QUADRATURE.astype(frequency.dtype)
    spread = np.sqrt(covariance[0, 0])
    slope = covariance[0, 1] / spread
    turned = np.pi * np.sin(np.arcsin(frequency / np.pi) + mean_angle + spread * nodes)
    steering = rows(turned, num_tx)
    mean = (weights * np.exp(1j * (mean_phase + slope * nodes) - (covariance[1, 1] - slope**2) / 2)) @ steering
    return mean, toeplitz((weights * steering[:, 0]) @ steering.conj()) - np.outer(mean.conj(), mean)


QUADRATURE = np.array(np.polynomial.hermite_e.hermegauss(24)) / [[1], [np.sqrt(2 * np.pi)]]


def proposed(soundings, pilot_var, pilots, drift_samples, noise_var, num_rf, bits, threshold):
    """The precoder F. `threshold` is the detection level over the noise."""
    (users, num_rx, measurements), num_tx = soundings.shape, pilots.shape[1]
    grid = (np.arange(3 * num_tx, dtype=drift_samples.dtype) - (3 * num_tx - 1) / 2) * 2 * np.pi / (3 * num_tx)
    beams = rows(grid, num_tx) @ pilots.conj().T
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    drift = drift_samples.mean(0), np.cov(drift_samples.T, bias=True, dtype=grid.dtype)

    means, gains, spreads, whites, vectors = [], [], [], [], []
    for sounding in soundings:
        frequency, gain = estimate_paths(sounding, pilot_var, pilots, grid, beams, threshold)
        missed = np.mean(np.abs(sounding - gain @ rows(frequency, num_tx) @ pilots.conj().T) ** 2) - pilot_var
        whites.append(pilot_var * len(frequency) * (num_rx + 0.5) / (num_rx * measurements) + max(missed, 0))
        path_means, covariances = map(np.array, zip(*(path_moments(f, drift, num_tx) for f in frequency), strict=True))
        means.append(gain @ path_means)
        gains.append(gain)
        spreads.append(covariances)
        second = means[-1].conj().T @ means[-1] + np.tensordot(np.sum(np.abs(gain) ** 2, 0), covariances, 1)
        vectors.append(np.linalg.eigh(second)[1][:, ::-1][:, : num_rf // users])
    phases, step = np.angle(np.hstack(vectors)), 2 * np.pi / 2**bits
    basis = np.linalg.qr(np.exp(1j * step * np.round((phases - phases[0]) / step)))[0]
    means, spreads = [m @ basis for m in means], [basis.conj().T @ c @ basis for c in spreads]

    filters, best, best_rate = [np.linalg.svd(m)[0][:, 0] for m in means], None, 0
    for _ in range(10):
        moments = [second_moment(*user) for user in zip(filters, means, gains, spreads, whites, strict=True)]
        inverse = np.linalg.inv(sum(moments) + users * noise_var * np.eye(num_rf, dtype=basis.dtype))
        columns = [
            inverse @ (r @ (inverse @ (r @ (inverse @ (m.conj().T @ w)))))
            for r, m, w in zip(moments, means, filters, strict=True)
        ]
        precoder = np.array([f / np.linalg.norm(f) for f in columns]).T / users**0.5
        rate = 0
        for k, (mean, gain, spread, white) in enumerate(zip(means, gains, spreads, whites, strict=True)):
            received, scatter = mean @ precoder, np.sum(precoder.conj() * (spread @ precoder), 1).real
            total = (
                received @ received.conj().T
                + gain * scatter.sum(1) @ gain.conj().T
                + (white + noise_var) * np.eye(num_rx, dtype=basis.dtype)
            )
            w = np.linalg.solve(total, received[:, k])
            filters[k] = w = w / np.linalg.norm(w)
            powers = np.abs(w.conj() @ received) ** 2 + np.abs(w.conj() @ gain) ** 2 @ scatter + white / users
            rate += np.log2(1 + powers[k] / (powers.sum() - powers[k] + noise_var))
        rising = rate > best_rate * 1.002
        if rate > best_rate:
            best, best_rate = precoder, rate
        if not rising:
            break
    return basis @ best


def second_moment(combiner, mean, gain, spread, white):
    row = combiner.conj() @ mean
    return (
        np.outer(row.conj(), row)
        + np.tensordot(np.abs(combiner.conj() @ gain) ** 2, spread, 1)
        + white * np.eye(len(row), dtype=row.dtype)
    )


def run(observation, system):
    """`proposed` for each realisation of an observation."""
    threshold = gamma.isf(0.1 / system.num_tx, system.num_rx)
    pilots, pilot_var = observation.pilot_matrix.numpy(), float(observation.error_var[0, 0])
    return np.array(
        [
            proposed(
                sounding, pilot_var, pilots, samples, observation.noise_var, system.num_rf, system.phase_bits, threshold
            )
            for sounding, samples in zip(observation.sounding.numpy(), observation.drift_samples.numpy(), strict=True)
        ]
    )
