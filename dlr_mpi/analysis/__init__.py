"""Convergence studies, and looking at results: summaries, tables, plots and export."""
