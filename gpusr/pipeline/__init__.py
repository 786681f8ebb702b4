"""`reconstruct` and `register`: from what was asked, through the stages, to the result."""
