/* Functions on boxes of three, two and one dimensions: their samples, slopes and zeros.
 * subdivision.py explains the constants that it shares with this file. */

enum { SAMPLES = 5, SECANT_STEPS = 12, MOST_STEPS = 100, ZOOMS = 30 };
static const double LAST_STEP = 1e-11, FLAT = 1e-11, GRAZING = 1e-9;
/* A surface that touches a face of a cell is moved through it by up to this many times the noise.
 */
static const double GRAZING_NOISE = 1000;

/* How a patch names a function: a level on a face of its box, or on the zeros of another level. */
enum { NONE = -1, BOTTOM = -1, TOP = -2 };
typedef struct {
    int32_t level, on;
} Bound;

/* A level, or a function `of` one more dimension at some height along `axis`. That height is `low`,
 * or else the zero of `graph` between `low` and `high`. */
typedef struct Function {
    const struct Function *of, *graph;
    Bound name;
    int axis, is_affine;
    double low, high;
    double noise; /* smaller values are only rounding */
    int has_ends; /* whether `of` is also taken at `low` and at `high`, as the graph is */
} Function;

static Function level_function(const Levels *levels, int level) {
    const int is_affine = levels->starts[level + 1] - levels->starts[level] == 1;
    return (Function){.name = {level, BOTTOM}, .is_affine = is_affine};
}

static Function at_height(const Function *of, int axis, double height, int on) {
    return (Function){of,     NULL,     {of->name.level, on}, axis, of->is_affine, height,
                      height, of->noise};
}

static Function on_graph(const Function *of, const Function *graph, int axis, double low,
                         double high) {
    const Bound name = {of->name.level, graph->name.level};
    return (Function){of,  graph, name,     axis, of->is_affine && graph->is_affine,
                      low, high,  of->noise};
}

static void evaluate(Levels *, const Function *, Points, int fours, Four *out);

static void evaluate_at(Levels *levels, const Function *f, Points points, int fours, int axis,
                        double height, Four *out) {
    Four heights[fours];
    fill(heights, fours, height);
    points.x[axis] = heights;
    evaluate(levels, f, points, fours, out);
}

/* The twin of `crossing`. `rises` is 1 or −1 on a line where the function changes sign, else 0. */
EXPORT static void crossing(Levels *levels, const Function *f, Points points, int fours, int axis,
                            double low, double high, Four *roots, Four *rises) {
    Four old[fours], new[fours], at_old[fours], at_new[fours], trial[fours], values[fours];
    Lanes is_live[fours], goes_on = {0};
    evaluate_at(levels, f, points, fours, axis, low, at_old);
    evaluate_at(levels, f, points, fours, axis, high, at_new);
    for (int k = 0; k < fours; k++) {
        Four share = at_old[k] / (at_old[k] - at_new[k]);
        share = choose(magnitude(share) < 1e30, share, choose(share < 0, all(-1e30), all(1e30)));
        roots[k] = low + (high - low) * share;
        goes_on |= is_live[k] = (at_old[k] < 0) ^ (at_new[k] < 0);
        rises[k] = choose(is_live[k], choose(at_old[k] < 0, all(1), all(-1)), all(0));
        old[k] = all(low), new[k] = all(high), trial[k] = choose(is_live[k], roots[k], all(low));
    }
    const double tolerance = GREATER(LAST_STEP * (high - low), 8 * DBL_EPSILON * GREATER(high, 1));
    points.x[axis] = trial;
    for (int step = 0; !f->is_affine && any(goes_on) && step < MOST_STEPS; step++) {
        evaluate(levels, f, points, fours, values);
        goes_on = (Lanes){0};
        for (int k = 0; k < fours; k++) {
            const Four x = trial[k], value = values[k], scale = 1 - value / at_new[k];
            const Lanes has_crossed = (value < 0) ^ (at_new[k] < 0);
            at_old[k] =
                choose(has_crossed, at_new[k], at_old[k] * choose(scale > 0, scale, all(0.5)));
            old[k] = choose(has_crossed, new[k], old[k]), new[k] = x, at_new[k] = value;
            Four change = (old[k] - x) * value / (value - at_old[k]);
            change = choose(magnitude(change) < INFINITY, change, all(0));
            const Lanes is_far = magnitude(change) > tolerance;
            if (step >= SECANT_STEPS && step % 2) change = choose(is_far, (old[k] - x) / 2, change);
            roots[k] = choose(is_live[k], x + change, roots[k]);
            goes_on |= is_live[k] &= is_far;
            trial[k] = choose(is_live[k], roots[k], x);
        }
    }
}

INLINE Four clipped(Four x, double low, double high) {
    return choose(x < low, all(low), choose(x > high, all(high), x));
}

/* Where the graph leaves the box, the function must go on smoothly, although its zeros no longer
 * matter. Linear extrapolation has a kink, which makes a crossing of two surfaces that only touch.
 * So a level is first followed for half the box's height, as far as the grid reaches. */
EXPORT static void evaluate_on_graph(Levels *levels, const Function *f, Points points, int fours,
                                     Four *out) {
    Four roots[fours], rises[fours], heights[fours], there[fours];
    const double margin = f->graph->of || f->is_affine ? 0 : (f->high - f->low) / 2;
    const double lowest = GREATER(f->low - margin, 0),
                 highest = LESSER(f->high + margin, levels->shape[f->axis]);
    Lanes is_below = {0}, is_above = {0}, leaves = {0};
    crossing(levels, f->graph, points, fours, f->axis, f->low, f->high, roots, rises);
    for (int k = 0; k < fours; k++) is_below |= roots[k]<f->low, is_above |= roots[k]> f->high;
    if (any(is_below) && lowest < f->low) {
        crossing(levels, f->graph, points, fours, f->axis, lowest, f->low, there, rises);
        for (int k = 0; k < fours; k++)
            roots[k] = choose((roots[k] < f->low) & (there[k] < f->low), there[k], roots[k]);
    }
    if (any(is_above) && highest > f->high) {
        crossing(levels, f->graph, points, fours, f->axis, f->high, highest, there, rises);
        for (int k = 0; k < fours; k++)
            roots[k] = choose((roots[k] > f->high) & (there[k] > f->high), there[k], roots[k]);
    }
    for (int k = 0; k < fours; k++)
        heights[k] = clipped(roots[k], lowest, highest), leaves |= heights[k] != roots[k];
    points.x[f->axis] = heights;
    evaluate(levels, f->of, points, fours, out);
    if (!any(leaves)) return;
    for (int k = 0; k < fours; k++) {
        const Four opposite = choose(heights[k] < f->high, all(f->high), all(f->low));
        roots[k] = (roots[k] - heights[k]) / (opposite - heights[k]), heights[k] = opposite;
    }
    evaluate(levels, f->of, points, fours, there);
    for (int k = 0; k < fours; k++) out[k] += (there[k] - out[k]) * roots[k];
}

static void evaluate(Levels *levels, const Function *f, Points points, int fours, Four *out) {
    if (!f->of)
        run(levels, f->name.level, points, fours, out);
    else if (f->graph)
        evaluate_on_graph(levels, f, points, fours, out);
    else
        evaluate_at(levels, f->of, points, fours, f->axis, f->low, out);
}

/* A function's values on a lattice in a box. The first free axis runs fastest. */
typedef struct {
    Four x[3][MOST_FOURS], values[MOST_FOURS];
    Box box;
    int count, dim, axes[3];
    double least, most;
} Samples;

#define FIVE(a) a, a, a, a, a
#define RISE 0, 0.25, 0.5, 0.75, 1
#define STEPS(REPEAT) REPEAT(0), REPEAT(0.25), REPEAT(0.5), REPEAT(0.75), REPEAT(1)
#define TWENTY_FIVE(a) FIVE(a), FIVE(a), FIVE(a), FIVE(a), FIVE(a)
#define FIVE_TIMES(...) __VA_ARGS__, __VA_ARGS__, __VA_ARGS__, __VA_ARGS__, __VA_ARGS__
static const double SHARES[3][MOST_POINTS] = {
    {FIVE_TIMES(FIVE_TIMES(RISE))}, {FIVE_TIMES(STEPS(FIVE))}, {STEPS(TWENTY_FIVE)}};

EXPORT static void place_samples(Samples *s, const Box *box) {
    s->box = *box, s->count = 1, s->dim = 0;
    for (int axis = 0; axis < 3; axis++)
        if (box->size[axis] > 0) s->axes[s->dim++] = axis, s->count *= SAMPLES;
    for (int axis = 0, rank = 0; axis < 3; rank += box->size[axis++] > 0)
        for (int k = 0; k < FOURS(s->count); k++)
            s->x[axis][k] = box->low[axis] + box->size[axis] * ((const Four *)SHARES[rank])[k];
}

INLINE Range range_of_lanes(Four low, Four high) {
    return (Range){LESSER(LESSER(low[0], low[1]), LESSER(low[2], low[3])),
                   GREATER(GREATER(high[0], high[1]), GREATER(high[2], high[3]))};
}

EXPORT static void sample(Levels *levels, const Function *f, Samples *s) {
    evaluate(levels, f, (Points){{s->x[0], s->x[1], s->x[2]}}, FOURS(s->count), s->values);
    Four low = s->values[0], high = low;
    for (int k = 1; k < FOURS(s->count); k++) {
        const Four value = s->values[k];
        low = choose(value < low, value, low), high = choose(value > high, value, high);
    }
    const Range range = range_of_lanes(low, high);
    s->least = range.low, s->most = range.high;
}

/* Of the first differences along the free axis of some rank. A line of samples has four. */
EXPORT static Range steps_along(const Samples *s, int rank) {
    const int stride = rank == 0 ? 1 : rank == 1 ? SAMPLES : SAMPLES * SAMPLES;
    Four low = all(INFINITY), high = -low;
    for (int start = 0; start < s->count; start += SAMPLES * stride)
        for (int at = start; at < start + 4 * stride; at += 4) {
            const Four step =
                *(const Four *)&LANE(s->values, at + stride) - *(const Four *)&LANE(s->values, at);
            low = choose(step < low, step, low), high = choose(step > high, step, high);
        }
    return range_of_lanes(low, high);
}

/* Between samples, a function departs from their interpolant by less than this. */
static double bend_of(const Samples *s) {
    const double *v = &LANE(s->values, 0);
    double bend = 0;
    for (int stride = 1; stride < s->count; stride *= SAMPLES) {
        double most = 0;
        for (int start = 0; start < s->count; start += SAMPLES * stride)
            for (int at = start; at < start + 3 * stride; at++)
                most = GREATER(most, fabs(v[at] - 2 * v[at + stride] + v[at + 2 * stride]));
        bend += most;
    }
    return bend;
}

static int place_of(const Samples *s, double value) {
    int at = 0;
    while (at + 1 < s->count && LANE(s->values, at) != value) at++;
    return at;
}

/* The samples, if they show the function to pass zero by a margin both ways. Where they leave it
 * open, those of ever smaller boxes around the one nearest to doing so are taken, in `zoomed`. */
static const Samples *sign_change(Levels *levels, const Function *f, double margin,
                                  const Samples *s, Samples *zoomed) {
    const Box whole = s->box;
    const int is_positive = s->most >= margin;
    if (!is_positive && s->least >= -margin) return NULL;
    for (int zoom = 0; zoom < ZOOMS; zoom++) {
        const double nearest = is_positive ? s->least : s->most;
        if (is_positive ? nearest < -margin : nearest >= margin) return s;
        if (f->is_affine
            || !((is_positive ? nearest : -nearest) + margin + 4 * f->noise < bend_of(s)))
            break;
        Box box;
        for (int axis = 0, at = place_of(s, nearest); axis < 3; axis++) {
            const double size = box.size[axis] = s->box.size[axis] / 2,
                         low = LANE(s->x[axis], at) - size / 2;
            box.low[axis] =
                LESSER(GREATER(low, whole.low[axis]), whole.low[axis] + whole.size[axis] - size);
        }
        place_samples(zoomed, &box);
        sample(levels, f, zoomed);
        s = zoomed;
    }
    return NULL;
}

/* A function that vanishes in a box, and its slopes along each axis. */
typedef struct {
    const Function *function;
    double ratio[3]; /* the least over the greatest */
    double slope[3]; /* the greatest, or 0 if the function does not depend on that axis */
    double gradient; /* the greatest of those */
    int grazes;      /* whether it passes zero by too little for a graph, here or in a larger box */
} Pair;

/* Whether the function vanishes in the box of the samples. If so, its slopes are measured. */
static int vanishes(Levels *levels, Pair *pair, Samples *s) {
    const Function *f = pair->function;
    Samples zoomed;
    sample(levels, f, s);
    if (!sign_change(levels, f, f->noise, s, &zoomed)) return 0;
    const double slight = GREATER(GRAZING * (s->most - s->least), GRAZING_NOISE * f->noise);
    const int grazes = pair->grazes || (s->dim < 3 && !sign_change(levels, f, slight, s, &zoomed));
    *pair = (Pair){f, {1, 1, 1}, {0, 0, 0}, 0, grazes};
    for (int rank = 0; rank < s->dim; rank++) {
        const Range steps = sizes(steps_along(s, rank));
        const int axis = s->axes[rank];
        if (steps.high <= f->noise) continue;
        if (!grazes && !f->is_affine) pair->ratio[axis] = steps.low / steps.high;
        pair->slope[axis] = steps.high * (SAMPLES - 1) / s->box.size[axis];
        pair->gradient = GREATER(pair->gradient, pair->slope[axis]);
    }
    for (int axis = 0; axis < 3; axis++)
        if (pair->slope[axis] <= FLAT * pair->gradient)
            pair->ratio[axis] = 1, pair->slope[axis] = 0;
    return 1;
}

/* Whether a level all but vanishes wherever another is found to, in a solid box. The zeros of that
 * one are bisected on chords from the corners to the extreme sample of the opposite sign. */
static int shares_zeros(Levels *levels, const Pair *pair, const Function *other, Samples *samples) {
    enum { CHORDS = 8, HALVINGS = 44 };
    Samples zoomed;
    sample(levels, other, samples);
    const Samples *s = sign_change(levels, other, 0, samples, &zoomed);
    if (!s) return 0;
    Four start[3][2], chord[3][2], x[3][2], values[2];
    for (int k = 0; k < CHORDS; k++) {
        const int corner = 4 * (k % 2) + 20 * (k / 2 % 2) + 100 * (k / 4),
                  is_negative = LANE(s->values, corner) < 0;
        const int from = is_negative ? corner : place_of(s, s->least),
                  to = is_negative ? place_of(s, s->most) : corner;
        for (int axis = 0; axis < 3; axis++)
            LANE(start[axis], k) = LANE(s->x[axis], from),
                              LANE(chord[axis], k) = LANE(s->x[axis], to) - LANE(s->x[axis], from);
    }
    double bracket = s->box.size[0] + s->box.size[1] + s->box.size[2];
    for (int step = 1; step <= HALVINGS; step++, bracket /= 2) {
        for (int axis = 0; axis < 3; axis++)
            for (int k = 0; k < 2; k++) x[axis][k] = start[axis][k] + (chord[axis][k] /= 2);
        evaluate(levels, other, (Points){{x[0], x[1], x[2]}}, 2, values);
        for (int axis = 0; axis < 3; axis++)
            for (int k = 0; k < 2; k++)
                start[axis][k] = choose(values[k] < 0, x[axis][k], start[axis][k]);
        if (step % 4) continue;
        evaluate(levels, pair->function, (Points){{start[0], start[1], start[2]}}, 2, values);
        for (int k = 0; k < CHORDS; k++)
            if (fabs(LANE(values, k)) > (levels->same_surface + bracket) * pair->gradient) return 0;
    }
    return 1;
}
