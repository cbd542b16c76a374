/* Gauss rules on patches, in the coordinates of their cells. The twin of `Patches.rules`. */

/* The start and the length of a patch's lines along its second or third span, through some points.
 */
static void line_ends(Levels *levels, const Patch *patch, int span, Points points, int fours,
                      Four *starts, Four *lengths) {
    const Bound *bounds = patch->bounds[span - 1];
    const double low = patch->low[span], high = patch->high[span];
    Four *ends[2] = {starts, lengths}, rises[fours];
    for (int end = 0; end < 2; end++) {
        const Bound bound = bounds[end];
        if (bound.level == NONE)
            fill(ends[end], fours, end ? high : low);
        else if (end && SAME(bound, bounds[0]))
            memcpy(lengths, starts, fours * sizeof(Four));
        else {
            const Function level = level_function(levels, bound.level),
                           graph = level_function(levels, GREATER(bound.on, 0));
            const Function f = span == 2 ? level
                : bound.on >= 0
                ? on_graph(&level, &graph, patch->axes[2], patch->low[2], patch->high[2])
                : at_height(&level, patch->axes[2],
                            bound.on == TOP ? patch->high[2] : patch->low[2], bound.on);
            crossing(levels, &f, points, fours, patch->axes[span], low, high, ends[end], rises);
        }
    }
    for (int k = 0; k < 4 * fours; k++) {
        const double start = LESSER(GREATER(LANE(starts, k), low), high),
                     stop = LESSER(LANE(lengths, k), high);
        LANE(starts, k) = start, LANE(lengths, k) = GREATER(stop - start, 0);
    }
}

typedef struct {
    const double *nodes, *weights;
    int64_t count;
} Gauss;

/* A patch's points along each span, and the products of the weights up to each. */
typedef struct {
    double *local[3], *weights[3];
} Nest;

/* Fills `nest` for one patch. On a surface, the weights are those of its shadow along the last
 * span. */
EXPORT static void nested_rule(Levels *levels, const Patch *patch, const int64_t *cell,
                               int64_t level, const Gauss *gauss, int is_surface, Nest nest) {
    const double scale = cells_per_unit(level);
    const int64_t ns = gauss[0].count, nt = gauss[1].count;
    double s[ns], t[ns * nt], *in_grid[2] = {s, t};
    for (int64_t span = 0, lines = 1; span < 3; lines *= gauss[span++].count) {
        const int64_t count = gauss[span].count;
        const double corner = (double)cell[patch->axes[span]], *nodes = gauss[span].nodes,
                     *weights = gauss[span].weights;
        for (int64_t first = 0; first < lines; first += MOST_POINTS) {
            const int some = (int)LESSER(lines - first, MOST_POINTS);
            Four x[2][MOST_FOURS], starts[MOST_FOURS], lengths[MOST_FOURS];
            if (span) {
                if (span == 1)
                    memcpy(x[0], s + first, some * sizeof *s);
                else {
                    for (int k = 0; k < some; k++)
                        LANE(x[0], k) = s[(uint32_t)(first + k) / (uint32_t)nt];
                    memcpy(x[1], t + first, some * sizeof *t), pad(x[1], some);
                }
                pad(x[0], some);
                Points points;
                points.x[patch->axes[0]] = x[0],
                points.x[patch->axes[1]] = points.x[patch->axes[2]] = x[1];
                line_ends(levels, patch, (int)span, points, FOURS(some), starts, lengths);
            } else
                starts[0][0] = patch->low[0], lengths[0][0] = patch->high[0] - patch->low[0];
            for (int64_t k = 0, line = first; k < some; k++, line++) {
                const double start = LANE(starts, k), length = LANE(lengths, k);
                const double from = start * scale - corner, across = length * scale;
                const double weight = (span ? nest.weights[span - 1][line] : 1)
                    * (span == 2 && is_surface ? 1 : across);
                double *restrict local = nest.local[span] + line * count,
                                 *restrict products = nest.weights[span] + line * count;
                for (int64_t j = 0; j < count; j++) {
                    const double place = from + across * nodes[j];
                    local[j] = LESSER(place, 1), products[j] = weight * weights[j];
                }
                for (int64_t j = 0; j < count && span < 2; j++)
                    in_grid[span][line * count + j] = start + length * nodes[j];
            }
        }
    }
}

/* The derivatives along the first index of a square table, and along the second. Differences from
 * the first entry are taken, so that a constant has none. */
INLINE void differentiate(const double *table, const double *slopes, int64_t n,
                          double *restrict first, double *restrict second) {
    for (int64_t i = 0; i < n; i++)
        for (int64_t j = 0; j < n; j++) {
            double along_first = 0, along_second = 0;
            for (int64_t k = 0; k < n; k++) {
                along_first += slopes[i * n + k] * (table[k * n + j] - table[0]);
                along_second += slopes[j * n + k] * (table[i * n + k] - table[0]);
            }
            first[i * n + j] = along_first, second[i * n + j] = along_second;
        }
}

/* The twin of `vector_areas`, for the components along the first two spans. */
EXPORT static void side_areas(Nest nest, const Gauss *gauss, const double *slopes, double *along_s,
                              double *along_t) {
    const int64_t n = gauss->count;
    double t_s[n * n], t_t[n * n], u_s[n * n], u_t[n * n];
    differentiate(nest.local[1], slopes, n, t_s, t_t);
    differentiate(nest.local[2], slopes, n, u_s, u_t);
    for (int64_t i = 0, at = 0; i < n; i++)
        for (int64_t j = 0; j < n; j++, at++) {
            along_s[at] =
                (t_s[at] * u_t[at] - u_s[at] * t_t[at]) * gauss->weights[i] * gauss->weights[j];
            along_t[at] = -u_t[at] * nest.weights[0][i] * gauss->weights[j];
        }
}
