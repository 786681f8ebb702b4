"""Motion that registration leaves: optical flow, refined homographies, and colour fringes."""
