/* Dividing an element into prisms, and its walls into trapezoids: a vertical decomposition.
 *
 * A frame has a height u along one axis, up or down, over the next two axes s and t. A wall whose
 * normal rises is a ceiling, and one whose normal falls is a floor. Each ceiling, and the part of
 * the cell's top face that is inside, is cut into convex pieces that have one floor beneath them.
 * The prisms do not overlap and lie within the solid, so their weights are positive, nothing
 * cancels in a sliver, and no coefficient is evaluated outside. */

/* The region s0 < s < s1 between two lines t(s), and between two planes. `t` and the heights are
 * given at its corners, with the index 2 (s = s1) + (t is the upper). */
typedef struct {
    double s[2], t[4], low[4], high[4];
} Prism;

typedef struct {
    int64_t most, count;
    Prism *prisms;
    int64_t *elements;
    int8_t *axes;
    int64_t *sources; /* The polygon of a wall, or -1 - its face of the cell, or VOLUME. */
} Patches;

enum { VOLUME = -7, NO_POLYGON = -1 };

/* A convex part of a ceiling, seen from above, and the highest floor found under it so far. */
typedef struct {
    Polygon shadow;
    double box[2][2];
    int64_t floor;
} Piece;

/* A side of a wall that lies in the top face. */
typedef struct {
    double s[2], t[2];
    int64_t polygon;
    int is_lower; /* Whether the solid lies towards larger t. */
} Segment;

typedef struct {
    const Groups *groups;
    const double *areas, *size; /* A mirror cuts a cell short. */
    int64_t element;
    const int64_t *first, *stop; /* Its polygons. */
    int u, s, t, sign;
    double noise;
    Patches *volumes, *walls;
    /* Room to work in. */
    Hit *hits;
    Segment *segments;
    const Segment **crossing;
    double *ends;
    Piece *floors, *pieces;
    int64_t floor_count, piece_count, most_pieces;
    int has_failed;
} Frame;

static void turn(Frame *frame, int axis, int sign)
{
    frame->u = axis, frame->s = (axis + 1) % 3, frame->t = (axis + 2) % 3, frame->sign = sign;
}

static int top_face(const Frame *frame) { return 2 * frame->u + (frame->sign > 0); }

static double rise_of(const Frame *frame, int64_t polygon)
{
    return frame->sign * frame->groups->normals[polygon][frame->u];
}

static int ascending(const void *one, const void *other)
{
    double a = *(const double *)one, b = *(const double *)other;
    return (a > b) - (a < b);
}

static void sort(double *values, int64_t count)
{
    if (count > 16) {
        qsort(values, count, sizeof(double), ascending);
        return;
    }
    for (int64_t i = 1, j; i < count; i++) {
        double value = values[i];
        for (j = i; j > 0 && values[j - 1] > value; j--)
            values[j] = values[j - 1];
        values[j] = value;
    }
}

static double between(double s0, double t0, double s1, double t1, double s)
{
    return t0 + (t1 - t0) * clamped((s - s0) / (s1 - s0), 1);
}

/* Of a polygon's plane over a point, or without one of the top or the bottom face. */
static double height_at(const Frame *frame, int64_t polygon, int is_top, double s, double t)
{
    if (polygon == NO_POLYGON)
        return is_top == (frame->sign > 0) ? frame->size[frame->u] : 0;
    const double *normal = frame->groups->normals[polygon];
    const double *corner = frame->groups->corners[frame->groups->firsts[polygon]];
    double run = normal[frame->s] * (s - corner[frame->s]);
    run += normal[frame->t] * (t - corner[frame->t]);
    return clamped(corner[frame->u] - run / normal[frame->u], frame->size[frame->u]);
}

static double span_of(const Piece *piece)
{
    return piece->box[0][1] - piece->box[0][0] + piece->box[1][1] - piece->box[1][0];
}

/* Sets the box. False if the shadow is no wider than rounding. */
static int is_measured(const Frame *frame, Piece *piece)
{
    const Point *corners = piece->shadow.corners;
    if (piece->shadow.count < 3)
        return 0;
    double area = 0, (*box)[2] = piece->box;
    for (int k = 0; k < 2; k++)
        box[k][0] = box[k][1] = corners[0][k];
    for (int i = 1; i < piece->shadow.count; i++) {
        for (int k = 0; k < 2; k++) {
            box[k][0] = least_of(box[k][0], corners[i][k]);
            box[k][1] = most_of(box[k][1], corners[i][k]);
        }
        area += (corners[i - 1][0] - corners[0][0]) * (corners[i][1] - corners[0][1])
              - (corners[i - 1][1] - corners[0][1]) * (corners[i][0] - corners[0][0]);
    }
    return fabs(area) > frame->noise * span_of(piece);
}

static int has_shadow(const Frame *frame, int64_t polygon, Piece *piece)
{
    const Groups *groups = frame->groups;
    piece->shadow.count = 0;
    for (int64_t i = groups->firsts[polygon]; i < groups->firsts[polygon + 1]; i++) {
        Point corner = {groups->corners[i][frame->s], groups->corners[i][frame->t], 0};
        append_corner(&piece->shadow, corner, groups->sides[i]);
    }
    return groups->normals[polygon][frame->u] != 0 && is_measured(frame, piece);
}

/* One patch for each slab between two corners of a shadow. */
static void emit(Frame *frame, const Piece *piece, int64_t ceiling, int64_t source)
{
    const Point *corners = piece->shadow.corners;
    int count = piece->shadow.count;
    double ends[MOST_CORNERS];
    for (int i = 0; i < count; i++)
        ends[i] = corners[i][0];
    sort(ends, count);
    for (int slab = 0; slab + 1 < count; slab++) {
        if (ends[slab + 1] - ends[slab] <= frame->noise)
            continue;
        Prism prism = {{ends[slab], ends[slab + 1]}, {1, 0, 1, 0}, {0}, {0}};
        double middle = (ends[slab] + ends[slab + 1]) / 2, depth = 0;
        for (int i = 0, j = count - 1; i < count; j = i++) {
            const double *a = corners[j], *b = corners[i];
            for (int end = 0; end < 2 && (a[0] < middle) != (b[0] < middle); end++) {
                double t = between(a[0], a[1], b[0], b[1], prism.s[end]);
                prism.t[2 * end] = least_of(prism.t[2 * end], t);
                prism.t[2 * end + 1] = most_of(prism.t[2 * end + 1], t);
            }
        }
        for (int k = 0; k < 4; k++) {
            double s = prism.s[k / 2], t = prism.t[k], top = height_at(frame, ceiling, 1, s, t);
            double bottom = source == VOLUME ? height_at(frame, piece->floor, 0, s, t) : top;
            bottom = frame->sign * (top - bottom) > 0 ? bottom : top;
            prism.low[k] = least_of(top, bottom), prism.high[k] = most_of(top, bottom);
            depth += prism.high[k] - prism.low[k];
        }
        Patches *out = source == VOLUME ? frame->volumes : frame->walls;
        if ((source == VOLUME && depth == 0) || out->count++ >= out->most)
            continue;
        out->prisms[out->count - 1] = prism;
        out->elements[out->count - 1] = frame->element;
        out->axes[out->count - 1] = frame->u;
        out->sources[out->count - 1] = source;
    }
}

static void add_piece(Frame *frame, const Piece *piece)
{
    if (frame->piece_count == frame->most_pieces) {
        Piece *more = realloc(frame->pieces, (2 * frame->most_pieces + 16) * sizeof(Piece));
        if ((frame->has_failed |= !more))
            return;
        frame->pieces = more, frame->most_pieces = 2 * frame->most_pieces + 16;
    }
    frame->pieces[frame->piece_count++] = *piece;
}

static int boxes_overlap(const Piece *one, const Piece *other)
{
    return one->box[0][0] < other->box[0][1] && other->box[0][0] < one->box[0][1]
        && one->box[1][0] < other->box[1][1] && other->box[1][0] < one->box[1][1];
}

/* Cut a piece by the shadow of a floor, if that lies between the piece and its floor so far. Walls
 * do not cross, so one point of the overlap decides. */
static void lay_floor(Frame *frame, int64_t number, int64_t ceiling, const Piece *floor)
{
    Piece overlap = frame->pieces[number], rest = overlap;
    int64_t before = frame->piece_count;
    const Polygon *outline = &floor->shadow;
    double shortest = 1e-8 * span_of(floor);
    for (int i = 0; i < outline->count && overlap.shadow.count; i++) {
        const double *a = outline->corners[i], *b = outline->corners[(i + 1) % outline->count];
        int side = outline->sides[i];
        /* The cell's sides cut nothing off, and a tiny side has no reliable direction. */
        if ((side >= FIRST_FACE && (side - FIRST_FACE) / 2 != frame->u)
            || fabs(b[0] - a[0]) + fabs(b[1] - a[1]) < shortest)
            continue;
        Polygon whole = overlap.shadow;
        double values[MOST_CORNERS];
        for (int k = 0; k < whole.count; k++)
            values[k] = frame->sign * ((b[0] - a[0]) * (whole.corners[k][1] - a[1])
                                       - (b[1] - a[1]) * (whole.corners[k][0] - a[0]));
        split(&whole, values, 0, &overlap.shadow, &rest.shadow);
        if (is_measured(frame, &rest))
            add_piece(frame, &rest);
    }
    if (is_measured(frame, &overlap)) {
        double s = 0, t = 0, count = overlap.shadow.count;
        for (int i = 0; i < count; i++)
            s += overlap.shadow.corners[i][0] / count, t += overlap.shadow.corners[i][1] / count;
        double height = height_at(frame, floor->floor, 0, s, t);
        if (frame->sign * (height - height_at(frame, overlap.floor, 0, s, t)) >= 0
            && frame->sign * (height_at(frame, ceiling, 1, s, t) - height) >= 0) {
            overlap.floor = floor->floor;
            frame->pieces[number] = overlap;
            return;
        }
    }
    frame->piece_count = before;
}

/* The prisms under a convex part of a ceiling or of the top face. */
static void emit_under(Frame *frame, Piece *whole, int64_t ceiling)
{
    whole->floor = NO_POLYGON;
    frame->piece_count = 0;
    add_piece(frame, whole);
    for (const Piece *floor = frame->floors; floor < frame->floors + frame->floor_count; floor++) {
        if (!boxes_overlap(whole, floor))
            continue;
        if (ceiling >= 0 && are_in_contact(frame->groups, frame->element, ceiling, floor->floor))
            continue;
        for (int64_t number = frame->piece_count; number--;)
            if (boxes_overlap(&frame->pieces[number], floor))
                lay_floor(frame, number, ceiling, floor);
    }
    for (int64_t number = 0; number < frame->piece_count; number++)
        emit(frame, &frame->pieces[number], ceiling, VOLUME);
}

static double along(const Segment *segment, double s)
{
    return between(segment->s[0], segment->t[0], segment->s[1], segment->t[1], s);
}

/* The part of the top face between two segments, for which NULL stands for the face's own side. */
static void emit_between(Frame *frame, const double *s, const Segment *lower, const Segment *upper,
                         int64_t source)
{
    Piece piece;
    piece.shadow.count = 0;
    for (int i = 0; i < 4; i++) {
        double at = s[i == 1 || i == 2], bottom = lower ? along(lower, at) : 0;
        double top = most_of(upper ? along(upper, at) : frame->size[frame->t], bottom);
        append_corner(&piece.shadow, (Point){at, i < 2 ? bottom : top, 0}, 0);
    }
    if (!is_measured(frame, &piece))
        return;
    if (source == VOLUME)
        emit_under(frame, &piece, NO_POLYGON);
    else
        emit(frame, &piece, NO_POLYGON, source);
}

static int64_t find_segments(Frame *frame)
{
    const Groups *groups = frame->groups;
    int64_t count = 0;
    for (const int64_t *member = frame->first; member < frame->stop; member++) {
        int64_t polygon = *member;
        int64_t first = groups->firsts[polygon], stop = groups->firsts[polygon + 1];
        for (int64_t i = first; i < stop; i++)
            if (groups->sides[i] == FIRST_FACE + top_face(frame)) {
                const double *a = groups->corners[i];
                const double *b = groups->corners[i + 1 < stop ? i + 1 : first];
                int s = frame->s, t = frame->t, is_lower = frame->sign * (b[s] - a[s]) < 0;
                frame->segments[count++] = (Segment){{a[s], b[s]}, {a[t], b[t]}, polygon, is_lower};
                break;
            }
    }
    return count;
}

/* The segments that cross a line of the top face, in the order of t. */
static int64_t find_crossing(Frame *frame, int64_t segment_count, double s)
{
    const Segment **crossing = frame->crossing;
    int64_t count = 0;
    for (const Segment *each = frame->segments; each < frame->segments + segment_count; each++)
        if ((each->s[0] < s) != (each->s[1] < s)) {
            int64_t place = count++;
            for (; place > 0 && along(crossing[place - 1], s) > along(each, s); place--)
                crossing[place] = crossing[place - 1];
            crossing[place] = each;
        }
    for (int64_t i = 0; i + 1 < count; i++) {
        const Segment *one = crossing[i], *next = crossing[i + 1];
        if (one->is_lower && !next->is_lower
            && are_in_contact(frame->groups, frame->element, one->polygon, next->polygon))
            crossing[i] = next, crossing[++i] = one;
    }
    return count;
}

/* The trapezoids of the top face that are inside, slab by slab between the segments' ends. */
static void sweep_top_face(Frame *frame, int64_t source)
{
    const Groups *groups = frame->groups;
    int64_t segment_count = find_segments(frame), count = 0;
    double *ends = frame->ends;
    ends[count++] = 0, ends[count++] = frame->size[frame->s];
    for (int64_t i = 0; i < 2 * segment_count; i++)
        ends[count++] = frame->segments[i / 2].s[i % 2];
    sort(ends, count);
    for (const double *s = ends; s + 1 < ends + count; s++) {
        if (s[1] - s[0] <= frame->noise)
            continue;
        double middle = s[0] + 0.4636476090 * (s[1] - s[0]);
        int64_t found = find_crossing(frame, segment_count, middle);
        if (!found && frame->first < frame->stop) {
            Point point;
            point[frame->s] = middle, point[frame->t] = 0.5403023059 * frame->size[frame->t];
            point[frame->u] = height_at(frame, NO_POLYGON, 1, 0, 0);
            if (wall_seen(groups, frame->areas, frame->element, point, frame->hits) < 0)
                continue;
        }
        for (int64_t i = 0; i <= found; i++) {
            const Segment *lower = i ? frame->crossing[i - 1] : NULL;
            const Segment *upper = i < found ? frame->crossing[i] : NULL;
            if ((!lower || lower->is_lower) && (!upper || !upper->is_lower))
                emit_between(frame, s, lower, upper, source);
        }
    }
}

/* Turn the frame so that there are few floors, since each cuts up the ceilings over it. */
static void choose_height(Frame *frame)
{
    const Groups *groups = frame->groups;
    double costs[6] = {0};
    for (const int64_t *member = frame->first; member < frame->stop; member++) {
        int64_t polygon = *member;
        for (int k = 0; k < 3; k++) {
            double rise = groups->normals[polygon][k];
            if (fabs(rise) > 1e-14) {
                costs[2 * k + (rise < 0)] += 4;
                costs[2 * k + (rise > 0)] += 1 - fabs(rise) / 8;
            }
        }
        for (int64_t i = groups->firsts[polygon]; i < groups->firsts[polygon + 1]; i++)
            if (groups->sides[i] >= FIRST_FACE)
                costs[groups->sides[i] - FIRST_FACE] += 1;
    }
    int best = 5;
    for (int face = 4; face >= 0; face--)
        best = costs[face] < costs[best] ? face : best;
    turn(frame, best / 2, best % 2 ? 1 : -1);
}

static void divide_element(Frame *frame, int faces)
{
    const Groups *groups = frame->groups;
    const int64_t *first = frame->first, *stop = frame->stop;
    Piece piece;
    for (const int64_t *polygon = first; polygon < stop; polygon++) {
        const double *normal = groups->normals[*polygon];
        int axis = fabs(normal[0]) > fabs(normal[1]) ? 0 : 1;
        turn(frame, fabs(normal[axis]) > fabs(normal[2]) ? axis : 2, 1);
        if (has_shadow(frame, *polygon, &piece))
            emit(frame, &piece, *polygon, *polygon);
    }
    for (int face = 0; face < 6; face++)
        if (faces >> face & 1) {
            turn(frame, face / 2, face % 2 ? 1 : -1);
            sweep_top_face(frame, -1 - face);
        }
    choose_height(frame);
    frame->floor_count = 0;
    for (const int64_t *polygon = first; polygon < stop; polygon++) {
        Piece *floor = &frame->floors[frame->floor_count];
        if (rise_of(frame, *polygon) < 0 && has_shadow(frame, *polygon, floor))
            floor->floor = *polygon, frame->floor_count++;
    }
    for (const int64_t *polygon = first; polygon < stop; polygon++)
        if (rise_of(frame, *polygon) > 0 && has_shadow(frame, *polygon, &piece))
            emit_under(frame, &piece, *polygon);
    sweep_top_face(frame, VOLUME);
}

int divide_elements(const Groups *groups, const double *areas, int64_t count, const Point *sizes,
                    const int64_t *faces, Patches *volumes, Patches *walls)
{
    int64_t most = 1;
    for (int64_t element = 0; element < count; element++)
        if (groups->starts[element + 1] - groups->starts[element] > most)
            most = groups->starts[element + 1] - groups->starts[element];
    Frame frame = {
        .groups = groups,
        .areas = areas,
        .volumes = volumes,
        .walls = walls,
        .hits = malloc(most * sizeof(Hit)),
        .segments = malloc(most * sizeof(Segment)),
        .crossing = malloc(most * sizeof(Segment *)),
        .ends = malloc((2 * most + 2) * sizeof(double)),
        .floors = malloc(most * sizeof(Piece)),
    };
    frame.has_failed = !frame.hits || !frame.segments || !frame.crossing || !frame.ends
                    || !frame.floors;
    for (frame.element = 0; frame.element < count && !frame.has_failed; frame.element++) {
        frame.first = groups->members + groups->starts[frame.element];
        frame.stop = groups->members + groups->starts[frame.element + 1];
        frame.size = sizes[frame.element];
        frame.noise = groups->rounding * groups->scales[frame.element];
        divide_element(&frame, faces[frame.element]);
    }
    free(frame.hits), free(frame.segments), free(frame.crossing), free(frame.ends);
    free(frame.floors), free(frame.pieces);
    return -frame.has_failed;
}
