"""What two halves of the frames tell: λ, the resolution, the gain and any artefacts."""
