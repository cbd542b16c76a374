"""Checks of a result: against its own problem, and against SLEPc."""
