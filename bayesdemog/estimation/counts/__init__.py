"""Counts of a population, joined to its rates."""
