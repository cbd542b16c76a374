/* Dividing a box into patches at the zeros of its functions. The twin of patches.py. */

/* Where a patch's middle lies along each span. Its signs stand for the patch, so it must miss the
 * thin strip in which a surface grazes a face. That is often the face's centre or its diagonal. */
static const double OFF_CENTRE[3] = {0.4636476, 0.5403023, 0.4342945};
enum { PATCHES_AT_ONCE = 16, MERGE_REACH = 128 };

typedef struct {
    double low[3], high[3]; /* of each span: its ends, or the range in which its bounds lie */
    double middle[3];       /* a point well within it */
    double size;            /* roughly its volume, or the area of its shadow */
    Bound bounds[2][2];     /* the lower and the upper, of the second span and of the third */
    int32_t axes[3];
    int32_t outward;    /* of a wall in a face of a box */
    int32_t regions[2]; /* its own, or those under and over it */
} Patch;

typedef struct {
    double place;
    Bound name;
} Root;
static const Bound FACE = {NONE, BOTTOM};

static void insert_root(Root *roots, int count, Root root) {
    for (; count > 0 && roots[count - 1].place > root.place; count--)
        roots[count] = roots[count - 1];
    roots[count] = root;
}

/* Lists the roots on a line, which is halved until the function is monotone on each part. A root
 * within the noise of the point between two halves shows in the samples of neither. The patches do
 * not end at that point, so it must be found: the signs at the ends of each half decide. */
static void find_roots(Work *work, const Function *f, const Box *line, int axis, int depth) {
    Samples samples;
    Pair pair = {.function = f};
    place_samples(&samples, line);
    const int has_zero = vanishes(work->levels, &pair, &samples);
    if (!has_zero && !depth) return;
    if (has_zero && pair.ratio[axis] < LEAST_SLOPE_RATIO && depth < MOST_DEPTH) {
        for (int child = 0; child < 2; child++) {
            const Box half = child_of(line, child);
            find_roots(work, f, &half, axis, depth + 1);
        }
        return;
    }
    Four root, rises;
    const double low = line->low[axis], high = low + line->size[axis];
    crossing(work->levels, f, (Points){{samples.x[0], samples.x[1], samples.x[2]}}, 1, axis, low,
             high, &root, &rises);
    if (!rises[0]) return;
    List *roots = work->lists + ROOTS;
    APPEND(work, Root, roots);
    insert_root(ITEMS(Root, roots), (int)COUNT(Root, roots) - 1,
                (Root){clipped(root, low, high)[0], f->name});
}

/* Appends the patches into which some roots cut the line through the middle of `base`, along one of
 * its spans. Two roots that only rounding parts have nothing between them. */
static void cut_at_roots(Work *work, Patch base, int span, const Root *roots, int count,
                         List *out) {
    const double high = base.high[span], size = base.size;
    Root lower = {base.low[span], FACE};
    for (int k = 0; k <= count; k++) {
        const Root upper = k < count ? roots[k] : (Root){high, FACE};
        const double length = upper.place - lower.place;
        if (length > (k > 0 && k < count ? work->levels->rounding : 0)) {
            if (span)
                base.bounds[span - 1][0] = lower.name, base.bounds[span - 1][1] = upper.name;
            else
                base.low[0] = lower.place, base.high[0] = upper.place;
            base.middle[base.axes[span]] = lower.place + OFF_CENTRE[span] * length,
            base.size = size * length;
            *APPEND(work, Patch, out) = base;
        } else if (!span)
            continue; /* No gap may part two intervals that are to be merged. */
        lower = upper;
    }
}

static void set_span(Patch *patch, int span, const Box *box, int axis) {
    patch->axes[span] = axis, patch->low[span] = box->low[axis],
    patch->high[span] = box->low[axis] + box->size[axis];
}

static Points middles_of(const Patch *patches, int count, Four x[3][PATCHES_AT_ONCE / 4]) {
    for (int axis = 0; axis < 3; axis++) {
        for (int k = 0; k < count; k++) LANE(x[axis], k) = patches[k].middle[axis];
        pad(x[axis], count);
    }
    return (Points){{x[0], x[1], x[2]}};
}

static void divide_plane(Work *, const Box *, int depth, const Function *, int count, List *out);

/* The patches of a leaf's bottom face, over which the bounds along its height are smooth. The first
 * `own` pairs give those bounds, and the others only cut across them. */
static const List *base_of(Work *work, const Branch *leaf, const Pair *pairs, int own, int count,
                           int dim) {
    const int axis = leaf->axis;
    const double low = leaf->box.low[axis], high = low + leaf->box.size[axis];
    List *below = emptied(work, dim == 3 ? ON_PLANE : ON_LINE),
         *base = emptied(work, dim == 3 ? PLANE_PATCHES : LINE_PATCHES);
    for (const Pair *pair = pairs; pair < pairs + own; pair++) {
        *APPEND(work, Function, below) = at_height(pair->function, axis, low, BOTTOM);
        if (pair->slope[axis] > 0)
            *APPEND(work, Function, below) = at_height(pair->function, axis, high, TOP);
    }
    for (const Pair *pair = pairs; pair < pairs + own; pair++) {
        for (const Pair *other = pair + 1; other < pairs + count && pair->slope[axis] > 0;
             other++) {
            const int is_own = other < pairs + own;
            if (is_own && other->slope[axis] == 0) continue;
            const int is_steeper =
                is_own && other->slope[axis] / other->gradient > pair->slope[axis] / pair->gradient;
            const Pair *graph = is_steeper ? other : pair, *met = is_steeper ? pair : other;
            Function meeting = on_graph(met->function, graph->function, axis, low, high);
            meeting.noise += graph->function->noise * met->slope[axis] / graph->slope[axis],
                meeting.has_ends = is_own;
            *APPEND(work, Function, below) = meeting;
        }
    }
    Box bottom = leaf->box;
    bottom.size[axis] = 0;
    if (dim == 3) {
        divide_plane(work, &bottom, leaf->depth, ITEMS(Function, below),
                     (int)COUNT(Function, below), base);
        return base;
    }

    const int along = bottom.size[0] > 0 ? 0 : bottom.size[1] > 0 ? 1 : 2;
    const List *roots = emptied(work, ROOTS);
    for (int k = 0; k < COUNT(Function, below); k++)
        find_roots(work, ITEMS(Function, below) + k, &bottom, along, 0);
    Patch line = {.middle = {bottom.low[0], bottom.low[1], bottom.low[2]},
                  .size = 1,
                  .bounds = {{FACE, FACE}, {FACE, FACE}}};
    set_span(&line, 0, &bottom, along);
    cut_at_roots(work, line, 0, ITEMS(Root, roots), (int)COUNT(Root, roots), base);
    return base;
}

/* Appends the patches that fill a leaf of two or three dimensions. */
static void divide(Work *work, const Branch *leaf, const Pair *pairs, int dim, List *out) {
    const int count = leaf->distinct, axis = leaf->axis;
    const double low = leaf->box.low[axis], high = low + leaf->box.size[axis];
    const List *base = base_of(work, leaf, pairs, count, count, dim);
    for (int64_t start = 0; start < COUNT(Patch, base); start += PATCHES_AT_ONCE) {
        Patch *patches = ITEMS(Patch, base) + start;
        const int some = (int)LESSER(COUNT(Patch, base) - start, PATCHES_AT_ONCE);
        Four x[3][PATCHES_AT_ONCE / 4], places[PATCHES_AT_ONCE / 4], rises[PATCHES_AT_ONCE / 4];
        const Points points = middles_of(patches, some, x);
        Root roots[some][count + 1];
        int found[PATCHES_AT_ONCE] = {0};
        for (const Pair *pair = pairs; pair < pairs + count; pair++) {
            if (pair->slope[axis] == 0) continue;
            crossing(work->levels, pair->function, points, FOURS(some), axis, low, high, places,
                     rises);
            for (int k = 0; k < some; k++)
                if (LANE(rises, k))
                    insert_root(
                        roots[k], found[k]++,
                        (Root){LESSER(GREATER(LANE(places, k), low), high), pair->function->name});
        }
        for (int k = 0; k < some; k++) {
            set_span(patches + k, dim - 1, &leaf->box, axis);
            cut_at_roots(work, patches[k], dim - 1, roots[k], found[k], out);
        }
    }
}

static void divide_plane(Work *work, const Box *flat, int depth, const Function *functions,
                         int count, List *out) {
    const int branches = subdivide(work, PLANE_TREE, flat, depth, functions, count, MOST_DEPTH);
    for (const Branch *leaf = branch_of(work, PLANE_TREE, 0);
         leaf < branch_of(work, PLANE_TREE, branches); leaf++)
        if (leaf->first_child < 0) divide(work, leaf, pairs_of(work, PLANE_TREE, leaf), 2, out);
}

/* Appends the patches of the zeros of one of a box's functions, cut where the others vanish. Their
 * `outward` is 1 if the function rises along the height. */
static void divide_zeros(Work *work, const Branch *whole, const Pair *pairs, int which, List *out) {
    const int count = whole->distinct;
    const Function *f = pairs[which].function;
    Pair ordered[count];
    memcpy(ordered, pairs, sizeof ordered);
    ordered[which] = ordered[0];
    const int branches = subdivide(work, SURFACE_TREE, &whole->box, whole->depth, f, 1, MOST_DEPTH);
    for (const Branch *leaf = branch_of(work, SURFACE_TREE, 0);
         leaf < branch_of(work, SURFACE_TREE, branches); leaf++) {
        if (leaf->first_child >= 0 || !leaf->count) continue;
        ordered[0] = *pairs_of(work, SURFACE_TREE, leaf);
        const List *base = base_of(work, leaf, ordered, 1, count, 3);
        for (int64_t start = 0; start < COUNT(Patch, base); start += PATCHES_AT_ONCE) {
            const Patch *patches = ITEMS(Patch, base) + start;
            const int some = (int)LESSER(COUNT(Patch, base) - start, PATCHES_AT_ONCE),
                      axis = leaf->axis;
            const double low = leaf->box.low[axis], high = low + leaf->box.size[axis];
            Four x[3][PATCHES_AT_ONCE / 4], places[PATCHES_AT_ONCE / 4], rises[PATCHES_AT_ONCE / 4];
            crossing(work->levels, f, middles_of(patches, some, x), FOURS(some), axis, low, high,
                     places, rises);
            for (int k = 0; k < some; k++) {
                if (!LANE(rises, k)) continue;
                Patch *patch = APPEND(work, Patch, out);
                *patch = patches[k];
                set_span(patch, 2, &leaf->box, axis);
                patch->bounds[1][0] = patch->bounds[1][1] = f->name;
                patch->middle[axis] = LANE(places, k), patch->outward = (int32_t)LANE(rises, k);
            }
        }
    }
}

/* Puts a key in place of the first region of each patch: a bit for each level that is negative. */
static void set_keys(Levels *levels, const int32_t *which, int count, Patch *patches,
                     const Patch *stop) {
    for (; patches < stop; patches += PATCHES_AT_ONCE) {
        const int some = (int)LESSER(stop - patches, PATCHES_AT_ONCE);
        Four x[3][PATCHES_AT_ONCE / 4], values[PATCHES_AT_ONCE / 4];
        const Points points = middles_of(patches, some, x);
        for (int k = 0; k < some; k++) patches[k].regions[0] = 0;
        for (int bit = 0; bit < count; bit++) {
            run(levels, which[bit], points, FOURS(some), values);
            for (int k = 0; k < some; k++) patches[k].regions[0] |= (LANE(values, k) < 0) << bit;
        }
    }
}

#define SAME(one, other) (!memcmp(&(one), &(other), sizeof(one)))

/* Whether the second patch continues the first along one of the first two spans. */
static int continues(const Patch *one, const Patch *other, int span) {
    if (span ? one->low[0] != other->low[0] || one->high[0] != other->high[0]
             : one->high[0] != other->low[0])
        return 0;
    if (span ? other->bounds[0][0].level == NONE || !SAME(one->bounds[0][1], other->bounds[0][0])
             : !SAME(one->bounds[0], other->bounds[0]))
        return 0;
    /* A zero is looked for within a range, which must stay the same. */
    return one->regions[0] == other->regions[0] && one->outward == other->outward
        && SAME(one->axes, other->axes) && SAME(one->bounds[1], other->bounds[1])
        && one->low[1] == other->low[1] && one->high[1] == other->high[1]
        && one->low[2] == other->low[2] && one->high[2] == other->high[2];
}

/* Joins neighbours that have one key and the same bounds along the other axes, from `start` on. */
static void merge(List *list, int64_t start) {
    Patch *patches = ITEMS(Patch, list);
    for (int span = 1; span >= 0; span--) {
        int64_t kept = start;
        for (const Patch *patch = patches + start; patch < patches + COUNT(Patch, list); patch++) {
            const int64_t first = GREATER(start, kept - MERGE_REACH);
            int64_t at = kept - 1;
            while (at >= first && !continues(patches + at, patch, span)) at--;
            if (at < first) {
                patches[kept++] = *patch;
                continue;
            }
            Patch *joined = patches + at;
            joined->bounds[0][1] = patch->bounds[0][1], joined->high[0] = patch->high[0];
            if (patch->size > joined->size)
                memcpy(joined->middle, patch->middle, sizeof patch->middle);
            joined->size += patch->size;
        }
        list->bytes = kept * sizeof(Patch);
    }
}
