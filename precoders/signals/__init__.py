"""What passes between the stages, and the angle and phase model."""
