/* The levels of a solid: their values at points, their ranges over boxes, and which of them matter
 * in a box. expressions/programs.py writes their programs, and clauses.py the clauses. Everything
 * is in grid units. */

/* Points are taken four at a time. Spare lanes repeat a point, so that they do no harm. */
enum { MOST_POINTS = 128, MOST_FOURS = MOST_POINTS / 4 };
#define FOURS(count) (((count) + 3) / 4)
#define LANE(fours, at) (((double *)(fours))[at])
typedef int64_t Lanes __attribute__((vector_size(32), aligned(8)));
typedef struct {
    const Four *x[3];
} Points;
typedef struct {
    double low[3], size[3];
} Box;

#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))

INLINE Four all(double value) { return (Four){value, value, value, value}; }
INLINE Four choose(Lanes is, Four yes, Four no) {
    return (Four)((is & (Lanes)yes) | (~is & (Lanes)no));
}
INLINE Four magnitude(Four value) { return (Four)((Lanes)value & ~(Lanes)all(-0.0)); }
INLINE Four square_root(Four a) { return (Four){sqrt(a[0]), sqrt(a[1]), sqrt(a[2]), sqrt(a[3])}; }
INLINE int any(Lanes is) { return (is[0] | is[1] | is[2] | is[3]) != 0; }
INLINE void fill(Four *out, int fours, double value) {
    for (int k = 0; k < fours; k++) out[k] = all(value);
}
INLINE void pad(Four *values, int count) {
    for (int at = count; at % 4; at++) LANE(values, at) = LANE(values, count - 1);
}

/* In the order of `OPCODES`. Those from SIN on call a function, from POW on of two operands. */
enum {
    AFFINE, ADD_SQUARE, SCALE, SQUARE, SQRT, ABS, ADD, SUBTRACT, MULTIPLY, DIVIDE, MIN, MAX, WHERE,
    SIN, COS, TAN, COSH, ACOS, ERFC, J0, J1, FIRST_RISING, POW = FIRST_RISING + 19
};
typedef struct {
    int64_t opcode;
    double c[5];
} Instruction;

static double sign(double a) { return (a > 0) - (a < 0); }
static double modulo(double a, double b) { return a - b * floor(a / b); }
static double less(double a, double b) { return a < b; }
static double at_most(double a, double b) { return a <= b; }
static double equal(double a, double b) { return a == b; }
static double unequal(double a, double b) { return a != b; }
static double (*const UNARY[POW - SIN])(double) = {
    sin, cos, tan, cosh, acos, erfc, j0, j1, sinh, tanh, asin, atan, asinh, acosh, atanh, exp,
    expm1, log, log2, log10, log1p, cbrt, erf, floor, ceil, rint, sign,
};
static double (*const BINARY[])(double, double) = {pow,     atan2, modulo, less,
                                                   at_most, equal, unequal};

enum { COMPARISON, CONJUNCTION, DISJUNCTION };
typedef struct {
    int32_t kind, parent, program; /* −1 where there is none */
    int32_t first, stop;           /* a comparison's levels, among `members` */
} Clause;

typedef struct {
    const Instruction *code;
    const int32_t *starts; /* of each program: those of the levels, then those of the comparisons */
    const double *extents; /* (levels, 2, 3) */
    const Clause *clauses; /* each before its parent; the last says which points are inside */
    const int32_t *members;
    int64_t level_count, clause_count, stack_depth;
    double rounding;     /* a distance that may be only rounding */
    double same_surface; /* two levels whose zeros are this near each other count as one */
    double shape[3];     /* the levels must be finite from 0 up to these coordinates */
    double undefined[3]; /* a point at which a level was not finite, or NaN */
} Levels;

EXPORT static void run(Levels *levels, int program, Points points, int fours, Four *out) {
    Four stack[(levels->stack_depth + 1) * fours], *top = stack;
    const Four *x = points.x[0], *y = points.x[1], *z = points.x[2];
    const Instruction *next = levels->code + levels->starts[program];
    for (const Instruction *stop = levels->code + levels->starts[program + 1]; next < stop;
         next++) {
        const double a = next->c[0], b = next->c[1], c = next->c[2], d = next->c[3], e = next->c[4];
#define EACH(value) for (int k = 0; k < fours; k++) top[k] = (value); break
#define EACH_LANE(value) for (int k = 0; k < 4 * fours; k++) LANE(top, k) = (value); break
#define NEXT top[fours + k]
#define PLANE (d + a * x[k] + b * y[k] + c * z[k])
        switch (next->opcode) {
        case AFFINE: top += fours; EACH(PLANE);
        case ADD_SQUARE: EACH(top[k] + e * PLANE * PLANE);
        case SCALE: EACH(e * top[k] + d);
        case SQUARE: EACH(top[k] * top[k]);
        case SQRT: EACH(square_root(top[k]));
        case ABS: EACH(magnitude(top[k]));
        case ADD: top -= fours; EACH(top[k] + NEXT);
        case SUBTRACT: top -= fours; EACH(top[k] - NEXT);
        case MULTIPLY: top -= fours; EACH(top[k] * NEXT);
        case DIVIDE: top -= fours; EACH(top[k] / NEXT);
        case MIN: top -= fours; EACH(choose(top[k] < NEXT, top[k], NEXT));
        case MAX: top -= fours; EACH(choose(top[k] > NEXT, top[k], NEXT));
        case WHERE: top -= 2 * fours; EACH(choose(top[k] != 0, NEXT, top[2 * fours + k]));
        default:
            if (next->opcode < POW) { EACH_LANE(UNARY[next->opcode - SIN](LANE(top, k))); }
            top -= fours;
            EACH_LANE(BINARY[next->opcode - POW](LANE(top, k), LANE(top + fours, k)));
        }
    }
    Four zero = all(0);
    for (int k = 0; k < fours; k++) zero += 0 * (out[k] = top[k]);
    if (any(zero != 0))
        for (int at = 0; at < 4 * fours; at++)
            for (int axis = 0; axis < 3 && !isfinite(LANE(out, at)); axis++)
                levels->undefined[axis] = LANE(points.x[axis], at);
}

static double value_at(Levels *levels, int program, const double *point) {
    Four x[3] = {all(point[0]), all(point[1]), all(point[2])}, value;
    run(levels, program, (Points){{x, x + 1, x + 2}}, 1, &value);
    return value[0];
}

/* Interval arithmetic, as in expressions/ranges.py. */
typedef struct {
    double low, high;
} Range;
static const Range UNBOUNDED = {-INFINITY, INFINITY};

INLINE Range between(double a, double b) {
    return a <= b ? (Range){a, b} : b < a ? (Range){b, a} : UNBOUNDED;
}
INLINE Range hull(Range a, Range b) {
    return (Range){LESSER(a.low, b.low), GREATER(a.high, b.high)};
}
INLINE Range times(Range a, double b) { return between(a.low * b, a.high * b); }
INLINE Range sum(Range a, Range b) { return between(a.low + b.low, a.high + b.high); }
INLINE Range sizes(Range a) {
    return (Range){GREATER(GREATER(a.low, -a.high), 0), GREATER(-a.low, a.high)};
}
INLINE Range squares(Range a) {
    const Range size = sizes(a);
    return (Range){size.low * size.low, size.high * size.high};
}

/* The box is widened by the rounding, which is not directed. */
static Range plane_range(const Levels *levels, const double *c, const Box *box) {
    double middle = c[3], reach = 0;
    for (int axis = 0; axis < 3; axis++) {
        middle += c[axis] * (box->low[axis] + box->size[axis] / 2);
        reach += fabs(c[axis]) * (box->size[axis] / 2 + levels->rounding);
    }
    return (Range){middle - reach, middle + reach};
}

/* Sets `has_branch_point` if a root may be taken of zero in the box. */
static Range range_of(const Levels *levels, int program, const Box *box, int *has_branch_point) {
    Range stack[levels->stack_depth + 1], *top = stack;
    for (int at = levels->starts[program]; at < levels->starts[program + 1]; at++) {
        const int64_t opcode = levels->code[at].opcode;
        const double *c = levels->code[at].c;
        const int is_binary = opcode >= POW || (opcode >= ADD && opcode <= MAX);
        top += (opcode == AFFINE) - is_binary - 2 * (opcode == WHERE);
        if (opcode == SQRT || opcode == POW) *has_branch_point |= sizes(*top).low == 0;
        switch (opcode) {
        case AFFINE: *top = plane_range(levels, c, box); break;
        case ADD_SQUARE: *top = sum(*top, times(squares(plane_range(levels, c, box)), c[4])); break;
        case SCALE: *top = sum(times(*top, c[4]), (Range){c[3], c[3]}); break;
        case SQUARE: *top = squares(*top); break;
        case SQRT: *top = between(sqrt(top->low), sqrt(top->high)); break;
        case ABS: *top = sizes(*top); break;
        case ADD: *top = sum(*top, top[1]); break;
        case SUBTRACT: *top = sum(*top, times(top[1], -1)); break;
        case MULTIPLY: *top = hull(times(*top, top[1].low), times(*top, top[1].high)); break;
        case DIVIDE:
            *top = sizes(top[1]).low > 0
                ? hull(times(*top, 1 / top[1].low), times(*top, 1 / top[1].high))
                : UNBOUNDED;
            break;
        case MIN:
            *top = (Range){LESSER(top->low, top[1].low), LESSER(top->high, top[1].high)};
            break;
        case MAX:
            *top = (Range){GREATER(top->low, top[1].low), GREATER(top->high, top[1].high)};
            break;
        case WHERE: *top = hull(top[1], top[2]); break;
        case SIN:
        case COS: {
            const double middle = UNARY[opcode - SIN]((top->low + top->high) / 2),
                         reach = (top->high - top->low) / 2;
            *top = (Range){fmax(middle - reach, -1), fmin(middle + reach, 1)};
            break;
        }
        case POW: /* monotone in a base that is not negative */
            *top = top->low >= 0 && top[1].low == top[1].high
                ? between(pow(top->low, top[1].low), pow(top->high, top[1].low))
                : UNBOUNDED;
            break;
        default:
            *top = opcode >= FIRST_RISING && opcode < POW
                ? between(UNARY[opcode - SIN](top->low), UNARY[opcode - SIN](top->high))
                : UNBOUNDED;
        }
    }
    return *top;
}

static int may_vanish(const Levels *levels, int level, const Box *box) {
    const double *lower = levels->extents + 6 * level, *upper = lower + 3;
    for (int axis = 0; axis < 3; axis++)
        if (box->low[axis] > upper[axis] || box->low[axis] + box->size[axis] < lower[axis])
            return 0;
    const Range range = range_of(levels, level, box, &(int){0});
    return range.low <= 0 && range.high >= 0;
}

/* Whether a level may have a branch point in a box or beside it, as a cone has on its axis. */
static int is_near_branch_point(const Levels *levels, int level, Box box) {
    int is_near = 0;
    for (int axis = 0; axis < 3; axis++) box.low[axis] -= box.size[axis] / 4, box.size[axis] *= 1.5;
    range_of(levels, level, &box, &is_near);
    return is_near;
}

/* From the marks of the levels that may vanish in a box, removes those that bound nothing there.
 *
 * The clauses are evaluated in three-valued logic: a comparison is open if one of its levels is
 * marked, and otherwise has one value throughout the box. A level matters if it belongs to an open
 * comparison that has only open clauses above it. Outside the solid, none does. */
static void unmark_idle(Levels *levels, const Box *box, uint8_t *is_marked) {
    enum { FAILS, OPEN, HOLDS };
    const Clause *clauses = levels->clauses;
    const int count = (int)levels->clause_count;
    uint8_t truth[count];
    double middle[3];
    for (int axis = 0; axis < 3; axis++) middle[axis] = box->low[axis] + box->size[axis] / 2;
    for (int at = 0; at < count; at++) truth[at] = clauses[at].kind == CONJUNCTION ? HOLDS : FAILS;
    for (int at = 0; at < count; at++) {
        const Clause *clause = clauses + at;
        const int parent = clause->parent,
                  is_conjunct = parent >= 0 && clauses[parent].kind == CONJUNCTION;
        if (parent >= 0 && truth[parent] == (is_conjunct ? FAILS : HOLDS)) continue;
        if (clause->kind == COMPARISON) {
            int is_open = clause->program < 0;
            for (int k = clause->first; k < clause->stop; k++)
                is_open |= is_marked[levels->members[k]];
            truth[at] = is_open ? OPEN : value_at(levels, clause->program, middle) ? HOLDS : FAILS;
        }
        if (parent >= 0)
            truth[parent] =
                is_conjunct ? LESSER(truth[parent], truth[at]) : GREATER(truth[parent], truth[at]);
    }
    const int is_outside = truth[count - 1] == FAILS;
    for (int at = count - 1; at >= 0 && !is_outside; at--) {
        const Clause *clause = clauses + at;
        if (clause->parent >= 0 && truth[clause->parent] != OPEN) truth[at] = FAILS;
        for (int k = clause->first; k < clause->stop && truth[at] == OPEN; k++)
            is_marked[levels->members[k]] |= 2;
    }
    for (int level = 0; level < levels->level_count; level++)
        is_marked[level] = is_marked[level] == 3;
}
