"""Adaptive dynamics: where one trait evolves to, from the growth of rare mutants."""
