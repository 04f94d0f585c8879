"""What a person reads: results as short tables, typeset names and formulas, and the progress of long work."""
