"""A finished fit, set against its own data."""
