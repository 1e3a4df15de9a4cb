"""A method that lives outside the package. docs/adding-a-method.md explains it."""

import torch

import precoders


class StrongestBeams(precoders.Method):
    """Each user gets its strongest DFT beam; regularised zero forcing separates them. One stream a user."""

    def __init__(
        self, system: precoders.System, loading: float = 1.0, estimator: torch.nn.Module | None = None
    ) -> None:
        super().__init__(system, estimator)
        self.loading = loading

    def design(self, prepared: precoders.Estimate, noise_var: float) -> precoders.Precoding:
        system, rows = self.system, prepared.matrix[..., 0, :]
        beams = torch.fft.fft(torch.eye(system.num_tx, dtype=rows.dtype, device=rows.device))
        analog = precoders.phase_shifters(beams[(rows @ beams).abs().argmax(-1)].mT.angle(), system.phase_bits)
        baseband = precoders.LinearPrecoder()(rows @ analog, self.loading * system.num_users * noise_var)
        norm = torch.linalg.matrix_norm(analog @ baseband, keepdim=True)
        return precoders.Precoding(baseband / norm.clamp_min(1e-12), analog, estimate=prepared)
