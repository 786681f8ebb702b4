"""What a picture is expected to look like: the built-in prior, and a denoiser in its place."""
