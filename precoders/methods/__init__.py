"""Complete methods, from an `Observation` to a `Precoding`."""
