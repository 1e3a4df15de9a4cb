"""The tables of results-feedback.md."""

TABLES = ()
