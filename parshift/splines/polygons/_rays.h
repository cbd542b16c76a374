/* Which wall a point of a cell sees, and so which part of the cell it lies in. */

typedef struct {
    double place; /* Along the ray, from its target. */
    int64_t polygon;
    int is_exit;
} Hit;

/* A point well within a polygon. The unequal weights keep it off the lines of any symmetry. */
static void inner_point(const Groups *groups, int64_t polygon, Point point)
{
    const Point *corners = groups->corners + groups->firsts[polygon];
    int count = groups->firsts[polygon + 1] - groups->firsts[polygon];
    double total = 0, weight = 1;
    Point sum = {0, 0, 0};
    for (int i = 0; i < count; i++, total += weight, weight *= 0.8862269255)
        for (int k = 0; k < 3; k++)
            sum[k] += weight * (corners[i][k] - corners[0][k]);
    for (int k = 0; k < 3; k++)
        point[k] = corners[0][k] + sum[k] / total;
}

/* By the crossing number of the polygon's shadow along the line, whose longest component is on
 * `axis`. No line slips between two polygons, and a side of no length does no harm. */
static int is_pierced(const Groups *groups, int64_t polygon, const Point target, const Point slopes,
                      int axis)
{
    int s = (axis + 1) % 3, t = (axis + 2) % 3, is_within = 0;
    int64_t first = groups->firsts[polygon], stop = groups->firsts[polygon + 1];
    double x0 = 0, y0 = 0;
    for (int64_t i = first - 1; i < stop; i++) {
        const double *corner = groups->corners[i < first ? stop - 1 : i];
        double along = corner[axis] - target[axis];
        double x = corner[s] - target[s] - along * slopes[s];
        double y = corner[t] - target[t] - along * slopes[t];
        if (i >= first && (y > 0) != (y0 > 0))
            is_within ^= y > 0 ? x0 * y > x * y0 : x * y0 > x0 * y;
        x0 = x, y0 = y;
    }
    return is_within;
}

/* Where the ray from a point through the polygon `aim` meets those of a group, in order. */
static int64_t cast_ray(const Groups *groups, int64_t group, const Point from, int64_t aim,
                        Hit *hits)
{
    Point target, way, slopes;
    inner_point(groups, aim, target);
    int axis = 0;
    for (int k = 0; k < 3; k++) {
        way[k] = target[k] - from[k];
        axis = fabs(way[k]) > fabs(way[axis]) ? k : axis;
    }
    for (int k = 0; k < 3; k++)
        slopes[k] = way[k] / way[axis];
    int64_t count = 0;
    for (int64_t at = groups->starts[group]; at < groups->starts[group + 1]; at++) {
        int64_t polygon = groups->members[at];
        if (polygon != aim && !is_pierced(groups, polygon, target, slopes, axis))
            continue;
        double start = height_over(groups, polygon, from);
        double end = polygon == aim ? 0 : height_over(groups, polygon, target);
        if (polygon != aim && !(start * (start - end) > 0))
            continue; /* Behind the point. */
        Hit hit = {polygon == aim ? 0 : end / (start - end), polygon, start < 0};
        int64_t place = count++;
        for (; place > 0 && hits[place - 1].place > hit.place; place--)
            hits[place] = hits[place - 1];
        hits[place] = hit;
    }
    for (int64_t i = 0; i + 1 < count; i++) {
        Hit one = hits[i], next = hits[i + 1];
        if (!one.is_exit && next.is_exit
            && are_in_contact(groups, group, one.polygon, next.polygon))
            hits[i] = next, hits[++i] = one;
    }
    return count;
}

/* A polygon of the group that bounds the part in which a point lies, or -1 outside the solid. */
static int64_t wall_seen(const Groups *groups, const double *areas, int64_t group,
                         const Point point, Hit *hits)
{
    int64_t aim = -1;
    double widest = -1;
    for (int64_t at = groups->starts[group]; at < groups->starts[group + 1]; at++) {
        int64_t polygon = groups->members[at];
        double cone = (areas[polygon] + 1e-100) * fabs(height_over(groups, polygon, point));
        if (cone > widest)
            widest = cone, aim = polygon;
    }
    cast_ray(groups, group, point, aim, hits);
    return hits[0].is_exit ? hits[0].polygon : -1;
}

static Hit *room_for_hits(const Groups *groups, int64_t count, const int64_t *group)
{
    int64_t most = 1;
    for (int64_t i = 0; i < count; i++) {
        int64_t which = group ? group[i] : i;
        int64_t size = groups->starts[which + 1] - groups->starts[which];
        most = size > most ? size : most;
    }
    return malloc(most * sizeof(Hit));
}

int walls_seen(const Groups *groups, const double *areas, int64_t count, const int64_t *group,
               const Point *points, int64_t *walls)
{
    Hit *hits = room_for_hits(groups, count, group);
    if (!hits)
        return -1;
    for (int64_t i = 0; i < count; i++)
        walls[i] = wall_seen(groups, areas, group[i], points[i], hits);
    free(hits);
    return 0;
}

static int64_t root_of(int64_t *parents, int64_t node)
{
    while (parents[node] != node)
        node = parents[node] = parents[parents[node]];
    return node;
}

static void unite(int64_t *parents, int64_t one, int64_t other)
{
    one = root_of(parents, one), other = root_of(parents, other);
    parents[one > other ? one : other] = one > other ? other : one;
}

/* Each connected sheet of polygons divides its cell in two, so the parts and the sheets form a
 * tree. Rays from one point to every sheet walk through the whole tree, and two sheets bound the
 * same part if a ray runs from one to the other within the solid. */
int unite_sheets(const Groups *groups, int64_t count, const int64_t *group, const int64_t *aims,
                 const Point *points, int64_t polygon_count, int64_t *parents)
{
    Hit *hits = room_for_hits(groups, count, group);
    if (!hits)
        return -1;
    int64_t seen = -1;
    for (int64_t i = 0; i < count; i++) {
        int64_t found = cast_ray(groups, group[i], points[i], aims[i], hits);
        if (i && group[i] != group[i - 1])
            seen = -1;
        if (hits[0].is_exit) {
            seen = seen < 0 ? hits[0].polygon : seen;
            unite(parents, seen, hits[0].polygon);
        }
        for (int64_t k = 1; k < found; k++)
            if (!hits[k - 1].is_exit && hits[k].is_exit)
                unite(parents, hits[k - 1].polygon, hits[k].polygon);
    }
    for (int64_t polygon = 0; polygon < polygon_count; polygon++)
        parents[polygon] = parents[parents[polygon]];
    free(hits);
    return 0;
}
