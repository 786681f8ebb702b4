"""How far each sample is trusted, and the first image that this is judged against."""
