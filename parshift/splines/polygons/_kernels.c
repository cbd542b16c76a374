/* Cutting cells by a closed surface of triangles. kernels.py describes the arguments.
 *
 * The surface is in general position: no triangle lies in a face of a cell. Each decision rests on
 * the order of vertices or on a ray through the middle of a polygon, so that rounding can misplace
 * only a piece of no size. A function that appends to arrays counts on when they are full, and the
 * caller tries again with more room. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

const int revision = 2;

#include "_polygons.h"
#include "_clipping.h"
#include "_rays.h"
#include "_prisms.h"
