"""Multi-site inference with non-smooth objectives."""
