"""Channels from NumPy, MATLAB, Octave, HDF5, NetCDF, PyTorch and CSV files."""

from precoders.files.channel_file import ChannelFile

__all__ = ["ChannelFile"]
