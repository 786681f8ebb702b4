"""What stays with the sensor while the scene moves: overlays, hot pixels, and patterns of offsets."""
