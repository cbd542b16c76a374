"""The boundary of a set given by inequalities or by a function, traced to rounding."""
