"""What is known of the sensor and of each frame. Estimation fills it in, and the solvers read it."""
