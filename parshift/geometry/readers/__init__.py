"""Shapes from users' files."""
