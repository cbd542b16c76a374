"""The parts of `refine`: solving a level, following modes, their limits, and when to stop."""
