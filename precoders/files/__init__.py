"""Channels from NumPy, MATLAB, HDF5 and PyTorch files."""

from precoders.files.channel_file import ChannelFile

__all__ = ["ChannelFile"]
