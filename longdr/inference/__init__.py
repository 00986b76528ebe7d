"""Standard errors, intervals, contrasts and bands, for any estimator."""
