"""Maximise, weigh and sample. Knows no ecology; only `nuts` imports PyMC, and lazily."""
