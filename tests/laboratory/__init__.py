"""Synthetic laboratory models, and ways to judge the package's long-run verdicts on them."""
