/* Halving a box until the zeros of some functions are graphs over a face of each part. The twin of
 * `subdivide`, which explains the constants. */

enum { MOST_DEPTH = 10, POLE_DEPTH = 5, MOST_BOXES = 300, MOST_FUNCTIONS = 16, CROWDED_DEPTH = 2 };
/* More than in the twin: the levels that are left all bound something, and boxes cost less. */
enum { FEW_FUNCTIONS = 6, MOST_BOXES_OF_CELL = 1500 };
static const double LEAST_SLOPE_RATIO = 0.5, LEAST_STEEPNESS = 0.3;

/* An array that grows. Growth moves it. */
typedef struct {
    char *data;
    int64_t bytes, room;
} List;
#define ITEMS(Type, list) ((Type *)(list)->data)
#define COUNT(Type, list) ((list)->bytes / (int64_t)sizeof(Type))
#define APPEND(work, Type, list) ((Type *)extend(work, list, sizeof(Type)))

typedef struct {
    Levels *levels;
    List *lists;
    const double *poles; /* (poles, 3) */
    int64_t pole_count;
    jmp_buf out_of_memory;
} Work;

/* The lists of `Work`. kernels.py reads the first few. A tree takes two: its branches and its
 * pairs. */
enum {
    NODES,
    NODE_LEVELS,
    KEYS,
    REGIONS,
    VOLUMES,
    ZEROS,
    LINKS,
    WALLS,
    BENT,
    CELL_TREE,
    SURFACE_TREE = CELL_TREE + 2,
    PLANE_TREE = SURFACE_TREE + 2,
    ON_LINE = PLANE_TREE + 2,
    ON_PLANE,
    LINE_PATCHES,
    PLANE_PATCHES,
    ROOTS,
    LIST_COUNT
};

static void *extend(Work *work, List *list, int64_t bytes) {
    if (list->bytes + bytes > list->room) {
        const int64_t room = (list->bytes + bytes) * 3 / 2 + 4096;
        char *data = realloc(list->data, room);
        if (!data) longjmp(work->out_of_memory, 1);
        list->data = data, list->room = room;
    }
    list->bytes += bytes;
    return list->data + list->bytes - bytes;
}

static List *emptied(Work *work, int which) {
    work->lists[which].bytes = 0;
    return work->lists + which;
}

typedef struct {
    Box box;
    int32_t first, count; /* its pairs */
    int32_t distinct;     /* so many of those come first, and the rest repeat their zeros */
    int32_t first_child;  /* −1 for a leaf */
    int32_t depth, axis, is_bent, needs_halving;
} Branch;

static Box child_of(const Box *box, int number) {
    Box child = *box;
    for (int axis = 0; axis < 3; axis++)
        if (box->size[axis] > 0)
            child.low[axis] += (child.size[axis] /= 2) * (number & 1), number >>= 1;
    return child;
}

static int without_idle(Levels *levels, const Box *box, Pair *pairs, int count) {
    if (!count) return 0;
    uint8_t is_marked[levels->level_count];
    memset(is_marked, 0, sizeof is_marked);
    for (int k = 0; k < count; k++) is_marked[pairs[k].function->name.level] = 1;
    unmark_idle(levels, box, is_marked);
    int kept = 0;
    for (int k = 0; k < count; k++)
        if (is_marked[pairs[k].function->name.level]) pairs[kept++] = pairs[k];
    return kept;
}

/* Keeps the levels that may bound something in a box, as far as their ranges tell. */
static int screened(Levels *levels, const Box *box, Pair *pairs, int count) {
    int kept = 0;
    for (int k = 0; k < count; k++)
        if (may_vanish(levels, pairs[k].function->name.level, box)) pairs[kept++] = pairs[k];
    return without_idle(levels, box, pairs, kept);
}

/* Moves the levels that have the zeros of an earlier one to the end, and counts the others. Each
 * must share the other's: a level that only cuts off a corner shares all its zeros with many. */
static int repeats_last(Levels *levels, Pair *pairs, int count, Samples *samples) {
    int distinct = 0;
    for (int k = 0; k < count; k++) {
        const Pair pair = pairs[k];
        int repeats = 0;
        for (const Pair *earlier = pairs; earlier < pairs + distinct && !repeats; earlier++)
            repeats = shares_zeros(levels, &pair, earlier->function, samples)
                && shares_zeros(levels, earlier, pair.function, samples);
        if (!repeats) pairs[k] = pairs[distinct], pairs[distinct++] = pair;
    }
    return distinct;
}

static void choose_axis(Branch *branch, const Pair *pairs, int tree) {
    double scores[3] = {1, 1, 1}, totals[3] = {0, 0, 0}, best = -1, top = 0;
    for (const Pair *pair = pairs; pair < pairs + branch->distinct; pair++) {
        int is_graph = pair->gradient == 0;
        for (int axis = 0; axis < 3; axis++) {
            const double steepness = pair->slope[axis] > 0 ? pair->slope[axis] / pair->gradient : 0;
            double ratio = pair->ratio[axis];
            if (tree == SURFACE_TREE)
                ratio = LESSER(ratio, steepness * LEAST_SLOPE_RATIO / LEAST_STEEPNESS);
            scores[axis] = LESSER(scores[axis], ratio), totals[axis] += steepness;
            is_graph |= steepness > 0 && ratio >= LEAST_SLOPE_RATIO;
        }
        branch->is_bent |= !is_graph;
    }
    for (int axis = 0; axis < 3; axis++) {
        if (branch->box.size[axis] == 0) continue;
        /* Of axes that are about as good, the steepest is taken. */
        if (scores[axis] + 1e-3 * totals[axis] > best)
            best = scores[axis] + 1e-3 * totals[axis], branch->axis = axis;
        top = GREATER(top, scores[axis]);
    }
    /* On a plane, straight lines along the height may lie as close as they like. */
    branch->needs_halving = (branch->is_bent && tree != PLANE_TREE) || top < LEAST_SLOPE_RATIO;
}

static int is_near_pole(const Work *work, const Box *box) {
    for (const double *pole = work->poles; pole < work->poles + 3 * work->pole_count; pole += 3) {
        int is_near = 1;
        for (int axis = 0; axis < 3; axis++)
            is_near &=
                fabs(pole[axis] - box->low[axis] - box->size[axis] / 2) < 0.7 * box->size[axis];
        if (is_near) return 1;
    }
    return 0;
}

/* False for the meeting of two levels, if one of them has no zero in the prism over the samples'
 * box. `pairs` are the earlier functions that vanish there, among them all those on the prism's
 * ends. */
static int may_meet(Levels *levels, const Function *meeting, const Pair *pairs, int count,
                    const Samples *s) {
    for (int which = 0; which < 2 && meeting->graph; which++) {
        const Function *f = which ? meeting->of : meeting->graph;
        int cuts_end = which && !meeting->has_ends;
        for (int k = 0; k < count; k++)
            cuts_end |= pairs[k].function->of == f && !pairs[k].function->graph;
        if (cuts_end) continue;
        Four ends = {meeting->low, meeting->high, meeting->low, meeting->high}, x[3], values;
        for (int axis = 0; axis < 3; axis++)
            x[axis] = axis == meeting->axis ? ends : all(LANE(s->x[axis], s->count / 2));
        evaluate(levels, f, (Points){{x, x + 1, x + 2}}, 1, &values);
        if ((values[0] < 0) == (values[1] < 0)) return 0;
    }
    return 1;
}

/* From the pairs that a branch inherits, makes its own, and decides what becomes of it. */
static void examine(Work *work, int tree, Branch *branch) {
    Levels *levels = work->levels;
    List *list = work->lists + tree + 1;
    const int first = (int)COUNT(Pair, list);
    int count = branch->count, kept = 0;
    Pair *pairs = extend(work, list, count * sizeof(Pair));
    for (int k = 0; k < count; k++) pairs[k] = ITEMS(Pair, list)[branch->first + k];
    if (tree == CELL_TREE) count = screened(levels, &branch->box, pairs, count);
    Samples samples;
    if (count) place_samples(&samples, &branch->box);
    for (int k = 0; k < count; k++)
        if (may_meet(levels, pairs[k].function, pairs, kept, &samples)
            && vanishes(levels, pairs + k, &samples))
            pairs[kept++] = pairs[k];
    if (tree == CELL_TREE && kept < count) kept = without_idle(levels, &branch->box, pairs, kept);
    list->bytes = (first + kept) * sizeof(Pair);
    branch->first = first, branch->count = kept;
    branch->distinct = tree == CELL_TREE ? repeats_last(levels, pairs, kept, &samples) : kept;
    choose_axis(branch, pairs, tree);
    if (tree != CELL_TREE) return;
    /* A cone along an axis is a graph even at its tip, but Gauss rules converge slowly there. */
    for (int k = 0; k < branch->distinct && branch->depth < POLE_DEPTH; k++)
        branch->needs_halving |=
            is_near_branch_point(levels, pairs[k].function->name.level, branch->box);
    branch->needs_halving |=
        branch->distinct > (branch->depth < CROWDED_DEPTH ? FEW_FUNCTIONS : MOST_FUNCTIONS)
        || (branch->depth < POLE_DEPTH && is_near_pole(work, &branch->box));
}

/* Fills one of the trees, breadth first, and returns the number of its branches. Depths count the
 * halvings since the cell, in all trees together. */
static int subdivide(Work *work, int tree, const Box *root, int depth, const Function *functions,
                     int count, int most_depth) {
    List *branches = emptied(work, tree), *pairs = emptied(work, tree + 1);
    for (int k = 0; k < count; k++) *APPEND(work, Pair, pairs) = (Pair){functions + k};
    *APPEND(work, Branch, branches) =
        (Branch){*root, .count = count, .first_child = -1, .depth = depth};
    for (int start = 0, stop = 1;; depth++, start = stop, stop = (int)COUNT(Branch, branches)) {
        int halved = 0;
        for (Branch *branch = ITEMS(Branch, branches) + start;
             branch < ITEMS(Branch, branches) + stop; branch++)
            examine(work, tree, branch), halved += branch->needs_halving;
        const int most_boxes = tree == CELL_TREE ? MOST_BOXES_OF_CELL : MOST_BOXES;
        if (!halved || halved > most_boxes || depth == most_depth) return stop;
        for (int at = start; at < stop; at++) {
            const Branch parent = ITEMS(Branch, branches)[at];
            if (!parent.needs_halving) continue;
            ITEMS(Branch, branches)[at].first_child = (int32_t)COUNT(Branch, branches);
            for (int child = 0; child < (tree == PLANE_TREE ? 4 : 8); child++)
                *APPEND(work, Branch, branches) =
                    (Branch){child_of(&parent.box, child), parent.first, parent.count,
                             .first_child = -1, .depth = depth + 1};
        }
    }
}

static const Branch *branch_of(const Work *work, int tree, int at) {
    return ITEMS(Branch, work->lists + tree) + at;
}
static const Pair *pairs_of(const Work *work, int tree, const Branch *branch) {
    return ITEMS(Pair, work->lists + tree + 1) + branch->first;
}
