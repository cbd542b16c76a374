/* Convex polygons: the parts of triangles within cells. */

enum {
    MOST_CORNERS = 24,
    /* A side of a polygon lies on side 0, 1 or 2 of its triangle, or else in the face
     * FIRST_FACE + 2 axis + is_upper of its cell. */
    FIRST_FACE = 3,
};

typedef double Point[3];

/* Side i runs from corner i to the next, anticlockwise as seen from outside the solid. */
typedef struct {
    int count;
    Point corners[MOST_CORNERS];
    int8_t sides[MOST_CORNERS];
} Polygon;

/* Many of them, in the coordinates of their cells, in groups: those of a cell or of an element. */
typedef struct {
    const int64_t *firsts;
    const Point *corners;
    const int8_t *sides;
    const Point *normals;
    const int64_t *starts, *members;
    const double *scales; /* 2^level of each group's cell. */
    double contact;       /* Opposed walls that are nearer than this, in grid units, touch. */
    double rounding;      /* Of a coordinate in grid units. */
} Groups;

/* fmin and fmax would be calls. */
static double least_of(double a, double b) { return a < b ? a : b; }
static double most_of(double a, double b) { return a > b ? a : b; }
static double clamped(double x, double top) { return least_of(most_of(x, 0), top); }
static double dot(const Point a, const Point b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

static void append_corner(Polygon *polygon, const Point corner, int side)
{
    if (polygon->count == MOST_CORNERS) /* Only rounding makes so many. */
        return;
    for (int k = 0; k < 3; k++)
        polygon->corners[polygon->count][k] = corner[k];
    polygon->sides[polygon->count++] = (int8_t)side;
}

/* The parts where an affine function, given at the corners, is negative and where it is not. Their
 * new sides get the names `face` + 1 and `face`. A side is always interpolated from its negative
 * end, so the two polygons that share it get the same point, bit for bit. */
static void split(const Polygon *whole, const double *values, int face, Polygon *below,
                  Polygon *above)
{
    below->count = above->count = 0;
    for (int i = 0; i < whole->count; i++) {
        int j = i + 1 < whole->count ? i + 1 : 0, is_below = values[i] < 0;
        Polygon *here = is_below ? below : above, *there = is_below ? above : below;
        append_corner(here, whole->corners[i], whole->sides[i]);
        if (is_below == (values[j] < 0))
            continue;
        int from = is_below ? i : j, to = is_below ? j : i;
        const double *a = whole->corners[from], *b = whole->corners[to];
        double share = values[from] / (values[from] - values[to]);
        Point crossing;
        for (int k = 0; k < 3; k++)
            crossing[k] = a[k] + share * (b[k] - a[k]);
        append_corner(here, crossing, face + is_below);
        append_corner(there, crossing, whole->sides[i]);
    }
}

/* Of a point over the plane of a polygon. */
static double height_over(const Groups *groups, int64_t polygon, const Point point)
{
    const double *corner = groups->corners[groups->firsts[polygon]];
    Point offset = {point[0] - corner[0], point[1] - corner[1], point[2] - corner[2]};
    return dot(groups->normals[polygon], offset);
}

/* Whether two polygons lie back to back, as where shells touch. The rounding of a file may have
 * pushed either through the other, so their positions can't tell which comes first. */
static int are_in_contact(const Groups *groups, int64_t group, int64_t one, int64_t other)
{
    const double *corner = groups->corners[groups->firsts[other]];
    return dot(groups->normals[one], groups->normals[other]) < -1 + 1e-8
        && fabs(height_over(groups, one, corner)) < groups->contact * groups->scales[group];
}
