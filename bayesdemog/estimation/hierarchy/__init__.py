"""`random=` and `covariates=`: years and sites pooled partly."""
