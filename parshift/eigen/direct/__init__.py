"""The direct route: slices of the spectrum, counted by inertia."""
