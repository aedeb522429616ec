"""Quadratics fitted to an objective's values, which serve the pilot, the target and the sources. Internal."""
