/* The regions of a mesh's cells, their patches, and the links between them. The twin of regions.py.
 */

enum { OUTSIDE = -1, UNKNOWN = -2 };
enum { DONE, OUT_OF_MEMORY, UNDEFINED, UNRESOLVED };
/* What is known of a cell before it is cut. */
enum { MIXED, EMPTY, FULL };

/* A box of a cell's tree. The cells' own come first. Only a leaf has levels and regions. */
typedef struct {
    int32_t first_child, first_level, level_count, first_region, region_count;
} Node;
typedef struct {
    double point[3];
    int32_t cell;
    uint8_t is_whole, is_at_tip;
} Region;
typedef struct {
    int32_t before, after, axis; /* The axis is −1 within a cell. */
    int32_t is_narrow;
} Link;
/* Of a face: more than the strip in which a surface may graze it unseen from the other side. */
static const double NARROW = 1e-4;
typedef struct {
    Box box;
    int32_t cell, depth;
} Bent;

typedef struct {
    const int64_t *levels, *cells;
    int32_t *table; /* A hash table of the cells, with −1 in its free places. */
    int64_t count, table_size, deepest, shape[3], wraps[3];
    double top[3]; /* where the mesh or a mirror ends each axis */
    /* These come from `cut_cells`. */
    const Node *nodes;
    const int32_t *node_levels, *keys;
    const int32_t *numbers; /* of each region among those inside, or OUTSIDE */
} Cells;

static double cells_per_unit(int64_t level) { return (double)((int64_t)1 << level); }

static Box box_of(const Cells *cells, int64_t cell) {
    const double side = 1 / cells_per_unit(cells->levels[cell]);
    Box box;
    for (int axis = 0; axis < 3; axis++) {
        box.low[axis] = side * (double)cells->cells[3 * cell + axis];
        box.size[axis] = LESSER(side, cells->top[axis] - box.low[axis]);
    }
    return box;
}

/* The place of a cell in the table, or the free one where it belongs. Cells in a row along z get
 * places in a row, which spares the cache. */
static int32_t *table_place(const Cells *cells, int64_t level, const int64_t *index) {
    uint64_t at = (((uint64_t)index[0] << 40) + ((uint64_t)index[1] << 16)
                   + (uint64_t)(index[2] >> 3) * 32 + level);
    at = (at ^ at >> 29) * 0x9E3779B97F4A7C15u;
    for (at = (at >> 32 << 3) + (index[2] & 7);; at += 9) {
        int32_t *place = cells->table + (at & (cells->table_size - 1));
        if (*place < 0
            || (cells->levels[*place] == level
                && !memcmp(cells->cells + 3 * *place, index, 3 * sizeof *index)))
            return place;
    }
}

/* The leaf that holds a point, and its box, or NULL. The search starts from a likely level. */
static const Node *leaf_at(const Cells *cells, const double *point, int64_t likely, Box *box) {
    for (int64_t tried = 0; tried <= 2 * cells->deepest; tried++) {
        const int64_t level = likely + (tried % 2 ? -(tried + 1) / 2 : tried / 2);
        if (level < 0 || level > cells->deepest) continue;
        int64_t index[3];
        for (int axis = 0; axis < 3; axis++) {
            const double x = point[axis] * cells_per_unit(level),
                         last = (double)((cells->shape[axis] << level) - 1);
            index[axis] = (int64_t)LESSER(GREATER(x, 0), last);
        }
        const int32_t cell = *table_place(cells, level, index);
        if (cell < 0) continue;
        const Node *node = cells->nodes + cell;
        for (*box = box_of(cells, cell); node->first_child >= 0;) {
            int child = 0;
            for (int axis = 0; axis < 3; axis++)
                child |= (point[axis] >= box->low[axis] + box->size[axis] / 2) << axis;
            node = cells->nodes + node->first_child + child, *box = child_of(box, child);
        }
        return node;
    }
    return NULL;
}

static int32_t region_with(const int32_t *keys, const Node *leaf, int32_t key) {
    for (int32_t at = leaf->first_region; at < leaf->first_region + leaf->region_count; at++)
        if (keys[at] == key) return at;
    return UNKNOWN;
}

static int32_t number_with(const Cells *cells, const Node *leaf, int32_t key) {
    if (!leaf->region_count) return OUTSIDE;
    const int32_t region = region_with(cells->keys, leaf, key);
    return region < 0 ? region : cells->numbers[region];
}

static int32_t number_at(Levels *levels, const Cells *cells, const Node *leaf,
                         const double *point) {
    if (!leaf) return UNKNOWN;
    int32_t key = 0;
    for (int bit = 0; bit < leaf->level_count; bit++)
        key |= (value_at(levels, cells->node_levels[leaf->first_level + bit], point) < 0) << bit;
    return number_with(cells, leaf, key);
}

static Region *add_region(Work *work, Node *leaf, int32_t cell, int32_t key) {
    leaf->region_count++;
    *APPEND(work, int32_t, work->lists + KEYS) = key;
    Region *region = APPEND(work, Region, work->lists + REGIONS);
    *region = (Region){.cell = cell};
    return region;
}

/* A region for each key among the patches from `start` on, in ascending order. A patch may be too
 * thin for its middle to be classed rightly, so the largest stands for its region. */
static void add_regions(Work *work, Node *leaf, int32_t cell, int64_t start) {
    Patch *patches = ITEMS(Patch, work->lists + VOLUMES) + start;
    const int64_t count = COUNT(Patch, work->lists + VOLUMES) - start;
    for (int32_t key = -1;;) {
        const Patch *next = NULL;
        for (const Patch *patch = patches; patch < patches + count; patch++) {
            const int32_t own = patch->regions[0];
            if (own > key
                && (!next || own < next->regions[0]
                    || (own == next->regions[0] && patch->size > next->size)))
                next = patch;
        }
        if (!next) break;
        memcpy(add_region(work, leaf, cell, key = next->regions[0])->point, next->middle,
               sizeof next->middle);
    }
    for (Patch *patch = patches; patch < patches + count; patch++)
        patch->regions[0] =
            region_with(ITEMS(int32_t, work->lists + KEYS), leaf, patch->regions[0]);
}

static void cut_leaf(Work *work, const Branch *branch, Node *leaf, int32_t cell) {
    List *volumes = work->lists + VOLUMES, *zeros = work->lists + ZEROS;
    const int count = leaf->level_count = branch->distinct;
    Function functions[MOST_FUNCTIONS];
    Pair pairs[MOST_FUNCTIONS];
    int32_t *which = extend(work, work->lists + NODE_LEVELS, count * sizeof(int32_t));
    for (int k = 0; k < count; k++) {
        pairs[k] = pairs_of(work, CELL_TREE, branch)[k];
        functions[k] = *pairs[k].function, pairs[k].function = functions + k;
        functions[k].noise = work->levels->rounding * pairs[k].gradient,
        which[k] = functions[k].name.level;
    }
    int64_t start = COUNT(Patch, volumes);
    divide(work, branch, pairs, 3, volumes);
    set_keys(work->levels, which, count, ITEMS(Patch, volumes) + start,
             ITEMS(Patch, volumes) + COUNT(Patch, volumes));
    merge(volumes, start);
    add_regions(work, leaf, cell, start);
    for (int k = 0; k < count; k++) {
        start = COUNT(Patch, zeros);
        divide_zeros(work, branch, pairs, k, zeros);
        Patch *first = ITEMS(Patch, zeros) + start,
              *stop = ITEMS(Patch, zeros) + COUNT(Patch, zeros);
        if (count > 1) set_keys(work->levels, which, count, first, stop);
        for (Patch *patch = first; patch < stop; patch++) patch->regions[0] |= 1 << k;
        merge(zeros, start);
        for (Patch *patch = first; patch < ITEMS(Patch, zeros) + COUNT(Patch, zeros); patch++) {
            const int32_t *keys = ITEMS(int32_t, work->lists + KEYS),
                          under = patch->regions[0] ^ (patch->outward < 0) << k;
            patch->regions[0] = region_with(keys, leaf, under),
            patch->regions[1] = region_with(keys, leaf, under ^ 1 << k);
        }
    }
}

static void note_bent(Work *work, const Branch *branch, int32_t cell) {
    *APPEND(work, Bent, work->lists + BENT) = (Bent){branch->box, cell, branch->depth};
}

static int cut_cell(Work *work, const Cells *cells, int32_t cell, const Function *functions,
                    int count) {
    const Box box = box_of(cells, cell);
    List *nodes = work->lists + NODES;
    const int is_plain = !count && !is_near_pole(work, &box);
    const int branches =
        is_plain ? 1 : subdivide(work, CELL_TREE, &box, 0, functions, count, MOST_DEPTH);
    const int32_t offset = (int32_t)COUNT(Node, nodes) - 1;
    const Branch plain = {box, .first_child = -1};
    extend(work, nodes, (branches - 1) * sizeof(Node));
    int unresolved = 0;
    int64_t smallest = INT64_MAX; /* the first region in a box of the greatest depth */
    for (int at = 0; at < branches; at++) {
        const Branch *branch = is_plain ? &plain : branch_of(work, CELL_TREE, at);
        Node *node = ITEMS(Node, nodes) + (at ? offset + at : cell);
        *node = (Node){-1, (int32_t)COUNT(int32_t, work->lists + NODE_LEVELS), 0,
                       (int32_t)COUNT(int32_t, work->lists + KEYS), 0};
        if (branch->first_child >= 0) {
            node->first_child = offset + branch->first_child;
            continue;
        }
        /* A few of the smallest boxes may stay bent or crowded, as at the tip of a cone. */
        if ((branch->is_bent || branch->distinct > MOST_FUNCTIONS)
            && (branch->depth < MOST_DEPTH || ++unresolved > MOST_BOXES)) {
            note_bent(work, branch, cell);
            return UNRESOLVED;
        }
        if (branch->depth == MOST_DEPTH) smallest = LESSER(smallest, node->first_region);
        const double side = 1 / cells_per_unit(cells->levels[cell]), *size = branch->box.size;
        if (branch->distinct || size[0] < side || size[1] < side || size[2] < side) {
            Branch leaf = *branch;
            leaf.distinct = LESSER(leaf.distinct, MOST_FUNCTIONS);
            cut_leaf(work, &leaf, node, cell);
            continue;
        }
        Region *whole = add_region(work, node, cell, 0);
        whole->is_whole = 1;
        for (int axis = 0; axis < 3; axis++) whole->point[axis] = box.low[axis] + side / 2;
    }
    for (int64_t at = smallest; at < COUNT(Region, work->lists + REGIONS); at++)
        ITEMS(Region, work->lists + REGIONS)[at].is_at_tip = unresolved > 0;
    return DONE;
}

/* Whether two leaves have the same levels, and agree on which of their signs are inside. */
static int are_alike(const Cells *cells, const Node *one, const Node *other) {
    if (one->level_count != other->level_count || !other->region_count) return 0;
    for (int k = 0; k < one->level_count; k++)
        if (cells->node_levels[one->first_level + k] != cells->node_levels[other->first_level + k])
            return 0;
    for (int32_t at = one->first_region; at < one->first_region + one->region_count; at++) {
        const int32_t number = number_with(cells, other, cells->keys[at]);
        if (number != UNKNOWN && (number < 0) != (cells->numbers[at] < 0)) return 0;
    }
    return 1;
}

/* The links through one face of a leaf, and the walls in it. */
static void cross_face(Work *work, const Cells *cells, int32_t cell, const Node *leaf,
                       const Box *box, int depth, int face) {
    const int axis = face / 2, is_upper = face % 2;
    Box flat = *box, other_box;
    flat.low[axis] += is_upper * box->size[axis], flat.size[axis] = 0;
    const int is_last = flat.low[axis] == is_upper * cells->top[axis],
              is_end = is_last && !cells->wraps[axis];
    const double place = is_last ? cells->top[axis] - flat.low[axis] : flat.low[axis];
    const double past = is_upper ? place : place * (1 - DBL_EPSILON);
    const double in_cells = flat.low[axis] * cells_per_unit(cells->levels[cell]);
    const int is_inner = !is_last && in_cells != (double)(int64_t)in_cells;

    double point[3];
    for (int k = 0; k < 3; k++) point[k] = k == axis ? past : box->low[k] + box->size[k] / 2;
    const Node *other = is_end ? NULL : leaf_at(cells, point, cells->levels[cell], &other_box);
    const int is_single = other && other_box.size[(axis + 1) % 3] >= box->size[(axis + 1) % 3]
        && other_box.size[(axis + 2) % 3] >= box->size[(axis + 2) % 3];
    /* Then the face has the same patches from both sides, and is crossed from one. */
    const int is_alike =
        is_single && !is_last && SAME(other_box.size, box->size) && are_alike(cells, leaf, other);
    if (is_alike && !is_upper) return;
    if (is_alike && !leaf->level_count) {
        *APPEND(work, Link, work->lists + LINKS) =
            (Link){number_with(cells, leaf, 0), number_with(cells, other, 0), is_inner ? -1 : axis};
        return;
    }

    const int32_t *which = cells->node_levels + leaf->first_level;
    Function functions[MOST_FUNCTIONS];
    for (int k = 0; k < leaf->level_count; k++)
        functions[k] = level_function(work->levels, which[k]);
    List *walls = work->lists + WALLS, *links = work->lists + LINKS;
    const int64_t start = COUNT(Patch, walls);
    divide_plane(work, &flat, depth, functions, leaf->level_count, walls);
    Patch *kept = ITEMS(Patch, walls) + start, *stop = ITEMS(Patch, walls) + COUNT(Patch, walls);
    set_keys(work->levels, which, leaf->level_count, kept, stop);
    const double narrow = NARROW * box->size[(axis + 1) % 3] * box->size[(axis + 2) % 3];
    Link last = {-1, -1, -1};
    for (Patch *patch = kept; patch < stop; patch++) {
        const int32_t behind = number_with(cells, leaf, patch->regions[0]);
        int32_t beyond = OUTSIDE;
        if (behind < 0) continue;
        if (is_alike)
            beyond = number_with(cells, other, patch->regions[0]);
        else if (!is_end) {
            memcpy(point, patch->middle, sizeof point), point[axis] = past;
            const Node *there =
                is_single ? other : leaf_at(cells, point, cells->levels[cell], &other_box);
            point[axis] = place, beyond = number_at(work->levels, cells, there, point);
        }
        const Link link = {is_upper ? behind : beyond, is_upper ? beyond : behind,
                           is_inner ? -1 : axis, patch->size < narrow};
        if (beyond >= 0 && !SAME(link, last)) *APPEND(work, Link, links) = last = link;
        if (beyond != OUTSIDE) continue;
        set_span(patch, 2, &flat, axis);
        patch->regions[0] = behind, patch->outward = is_upper ? 1 : -1, *kept++ = *patch;
    }
    walls->bytes = (char *)kept - walls->data;
    merge(walls, start);
}

static void cross_faces(Work *work, const Cells *cells, int32_t cell, const Node *node,
                        const Box *box, int depth) {
    for (int child = 0; child < 8 && node->first_child >= 0; child++) {
        const Box part = child_of(box, child);
        cross_faces(work, cells, cell, cells->nodes + node->first_child + child, &part, depth + 1);
    }
    int has_inside = 0;
    for (int k = 0; k < node->region_count; k++)
        has_inside |= cells->numbers[node->first_region + k] >= 0;
    for (int face = 0; face < 6 && has_inside; face++)
        cross_face(work, cells, cell, node, box, depth, face);
}
