"""The hardware: panel, band, analog networks and DACs."""
