"""Pencils, their factors for solves and for inertia, and the ghost exchange between ranks."""
