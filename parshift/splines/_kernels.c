/* The loops of assembly and of the error indicator. Each header names the module that documents it
 * and holds its NumPy twin. */

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 3;

#include "_modes.h"
#include "_moments.h"
#include "_pattern.h"
#include "_tiles.h"
