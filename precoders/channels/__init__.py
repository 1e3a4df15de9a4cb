"""The simulated world: channels, their motion, and what the base station learns of them."""
