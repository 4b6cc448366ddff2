"""Integral projection models: regressions on individuals, cut into any number of classes."""
