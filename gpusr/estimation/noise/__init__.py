"""The noise level function: for the solver's weights, and for error bars."""
