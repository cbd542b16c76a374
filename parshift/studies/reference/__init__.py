"""SLEPc's view of a spectrum, for the cross-check alone."""
