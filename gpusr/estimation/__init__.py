"""What is measured from the frames before the solve: brightness, noise, λ and refined motion."""
