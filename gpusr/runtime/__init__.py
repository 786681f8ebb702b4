"""Arrays, filters, compilation, threads, memory and progress. Knows nothing of the other packages."""
