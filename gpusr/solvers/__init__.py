"""Conjugate gradients, the prior and robust weights. They see a projector, never OpenGL."""
