/* Clipping triangles to the cells of a forest of octrees. */

typedef struct {
    /* A box of cells of level 0, which are the first nodes, and the first of each node's eight
     * children. That is -2 - k for leaf k, or -1. Nothing beyond `top` is kept. */
    const int64_t *low, *shape, *children;
    const double *top;
    /* The polygons that are found. */
    int64_t most_polygons, most_corners, polygon_count, corner_count;
    int64_t *leaves, *triangles, *firsts;
    Point *corners;
    int8_t *sides;
    double *areas;
} Clipping;

static void split_at(const Polygon *whole, int axis, double place, Polygon *below, Polygon *above)
{
    double values[MOST_CORNERS];
    for (int i = 0; i < whole->count; i++)
        values[i] = whole->corners[i][axis] - place;
    split(whole, values, FIRST_FACE + 2 * axis, below, above);
}

static double area_of(const Point *corners, int count)
{
    Point sum = {0, 0, 0};
    for (int i = 2; i < count; i++)
        for (int k = 0; k < 3; k++) {
            int s = (k + 1) % 3, t = (k + 2) % 3;
            const double *a = corners[0], *b = corners[i - 1], *c = corners[i];
            sum[k] += (b[s] - a[s]) * (c[t] - a[t]) - (b[t] - a[t]) * (c[s] - a[s]);
        }
    return sqrt(dot(sum, sum)) / 2;
}

static void keep(Clipping *out, const Polygon *polygon, int64_t triangle, int64_t leaf,
                 const Point low, double side)
{
    int64_t number = out->polygon_count++, first = out->corner_count;
    out->corner_count += polygon->count;
    if (out->polygon_count > out->most_polygons || out->corner_count > out->most_corners)
        return;
    for (int i = 0; i < polygon->count; i++) {
        for (int k = 0; k < 3; k++)
            out->corners[first + i][k] = clamped((polygon->corners[i][k] - low[k]) / side, 1);
        out->sides[first + i] = polygon->sides[i];
    }
    out->leaves[number] = leaf;
    out->triangles[number] = triangle;
    out->firsts[number + 1] = out->corner_count;
    out->areas[number] = area_of(out->corners + first, polygon->count);
}

/* Halve a polygon with its cell, along this axis and the later ones, and so on down to the leaves.
 * `node` is the cell's while axis is 0, and after that the first of the children that remain. */
static void descend(Clipping *out, const Polygon *polygon, int64_t triangle, int64_t node,
                    const Point low, double side, int axis)
{
    if (!polygon->count)
        return;
    if (axis == 0 && (node = out->children[node]) < 0) {
        if (node < -1)
            keep(out, polygon, triangle, -2 - node, low, side);
        return;
    }
    Polygon below, above;
    Point middle = {low[0], low[1], low[2]};
    middle[axis] += side / 2;
    split_at(polygon, axis, middle[axis], &below, &above);
    side /= axis == 2 ? 2 : 1;
    descend(out, &below, triangle, node, low, side, (axis + 1) % 3);
    descend(out, &above, triangle, node + (4 >> axis), middle, side, (axis + 1) % 3);
}

/* Slice a polygon into layers of cells along this axis and the later ones. The slicing starts at
 * the polygon's own end, so its rounding does not depend on the box of cells. */
static void slice(Clipping *out, const Polygon *polygon, int64_t triangle, int64_t root, Point low,
                  int axis)
{
    if (axis == 3) {
        descend(out, polygon, triangle, root, low, 1, 0);
        return;
    }
    double least = INFINITY, most = -INFINITY;
    for (int i = 0; i < polygon->count; i++) {
        least = least_of(least, polygon->corners[i][axis]);
        most = most_of(most, polygon->corners[i][axis]);
    }
    int64_t first = out->low[axis], stop = first + out->shape[axis];
    if (most < first)
        return;
    Polygon layer, rests[2];
    const Polygon *rest = polygon;
    for (int64_t index = floor(least); index < stop && index < out->top[axis] && rest; index++) {
        const Polygon *part = rest;
        double end = least_of(index + 1, out->top[axis]);
        if (most >= end)
            split_at(rest, axis, end, &layer, &rests[index & 1]), part = &layer;
        rest = most >= end ? &rests[index & 1] : NULL;
        low[axis] = index;
        if (index >= first && part->count)
            slice(out, part, triangle, root * out->shape[axis] + index - first, low, axis + 1);
    }
}

int clip_triangles(Clipping *out, int64_t count, const int64_t (*faces)[3], const Point *vertices)
{
    out->firsts[0] = 0;
    for (int64_t triangle = 0; triangle < count; triangle++) {
        Polygon polygon;
        Point low;
        polygon.count = 0;
        for (int i = 0; i < 3; i++)
            append_corner(&polygon, vertices[faces[triangle][i]], i);
        slice(out, &polygon, triangle, 0, low, 0);
    }
    return 0;
}
