"""Sampling the quasi-posterior. Internal."""
