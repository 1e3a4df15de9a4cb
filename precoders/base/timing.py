"""Timing work on any device."""

import time

import torch


def clock(device: torch.device | str) -> float:
    """The time in seconds, once the device has finished what it was given."""
    device = torch.device(device)
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()
