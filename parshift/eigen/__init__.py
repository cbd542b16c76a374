"""The iterations that turn shifted solves into eigenpairs."""
