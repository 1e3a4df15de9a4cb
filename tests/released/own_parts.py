"""A user's classes, whose hashes are in `unfinished_own`. Their code has to stay as it is."""

import precoders


class Cautious(precoders.Proposed):
    def design(self, prepared, noise_var):
        return super().design(prepared, 2 * noise_var)


class Quick(precoders.BayesEstimator):
    def __init__(self, system):
        super().__init__(system, iterations=3)
