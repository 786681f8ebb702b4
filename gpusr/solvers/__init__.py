"""Conjugate gradients, the prior and robust weights. They see a projector and an array module, never OpenGL."""
