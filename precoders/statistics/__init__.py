"""The angle and phase model, and the channel moments that follow from it."""
