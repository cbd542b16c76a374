"""Plane shapes bounded by straight segments."""
