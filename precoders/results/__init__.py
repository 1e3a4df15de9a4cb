"""Stored runs, and the rows with intervals that summarise them."""
