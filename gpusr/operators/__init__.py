"""The image-formation operator A, and the back ends that apply it."""
