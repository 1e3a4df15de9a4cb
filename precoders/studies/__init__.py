"""Studies: each runs the methods on a range of realisations, and yields what it measured."""
