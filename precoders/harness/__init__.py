"""Runs, results, figures and TensorBoard: the only part that knows Hydra."""
