"""The steps of estimation. Each decides whether it can run, calls an estimator, and records the outcome."""
