"""Figures, tables, the HTML report, TensorBoard and the paper's claims."""
