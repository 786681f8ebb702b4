"""The `gl` and `gl-gather` back ends: A and Aᵀ as drawings."""
