"""Matrices from papers and databases."""
