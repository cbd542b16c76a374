/* Loops over the table that gives each B-spline of each element a label. A place is a position in
 * that table. kernels.py documents the loops and holds their NumPy twins. */
#include "../../linalg/_compiler.h"

/* Raised with kernels.py's whenever a signature changes, so that a stale build is never used. */
const int revision = 1;

/* Disjoint sets with path halving. The root of a set is its lowest label. */
INLINE int32_t root_of(int32_t *roots, int32_t label) {
    while (roots[label] != label) label = roots[label] = roots[roots[label]];
    return label;
}

INLINE void unite(int32_t *roots, int32_t one, int32_t other) {
    if (one == other) return;
    one = root_of(roots, one), other = root_of(roots, other);
    if (one < other) roots[other] = one;
    else roots[one] = other;
}

/* Each element takes the labels that its earlier neighbours share with it, and new ones for the
 * rest. `reaching` has `width` places for each face, and face ^ 1 is the opposite one. */
int label_places(int64_t elements, int64_t size, int64_t width, const int32_t *reaching,
                 const int64_t *starts, const int64_t *neighbours, const int64_t *faces,
                 int32_t *labels, int32_t *roots, int64_t *firsts) {
    int32_t count = 0;
    for (int64_t e = 0; e < elements; e++) {
        int32_t *own = labels + e * size;
        for (int64_t k = 0; k < size; k++) own[k] = -1;
        for (int64_t link = starts[e]; link < starts[e + 1]; link++) {
            if (neighbours[link] == e) continue;
            const int32_t *theirs = labels + neighbours[link] * size;
            const int32_t *here = reaching + faces[link] * width;
            const int32_t *there = reaching + (faces[link] ^ 1) * width;
            for (int64_t k = 0; k < width; k++) {
                if (own[here[k]] < 0) own[here[k]] = theirs[there[k]];
                else unite(roots, own[here[k]], theirs[there[k]]);
            }
        }
        if (count > INT32_MAX - size) return -1;
        for (int64_t k = 0; k < size; k++)
            if (own[k] < 0) firsts[count] = e * size + k, own[k] = roots[count] = count, count++;
        /* Across a period of one cell, an element is its own neighbour. */
        for (int64_t link = starts[e]; link < starts[e + 1]; link++)
            for (int64_t k = 0; k < width && neighbours[link] == e; k++)
                unite(roots, own[reaching[faces[link] * width + k]],
                      own[reaching[(faces[link] ^ 1) * width + k]]);
    }
    return count;
}

/* The finest links come first, so that a label's set is complete before its parents are joined. */
int bind_to_parents(int64_t links, int64_t size, int64_t width, int64_t parents, int64_t count,
                    const int64_t *fine, const int64_t *coarse, const int64_t *cases,
                    const int32_t *reaching, const int32_t *first_parents, const int32_t *parities,
                    const int32_t *steps, const int32_t *labels, int32_t *roots, int64_t *sources,
                    int64_t *last_seen) {
    for (int64_t link = 0; link < links; link++) {
        for (int64_t k = cases[link] * width; k < (cases[link] + 1) * width; k++) {
            const int32_t label = root_of(roots, labels[fine[link] * size + reaching[k]]);
            const int64_t source = coarse[link] * size + first_parents[k];
            if (last_seen[label] == source) continue;
            last_seen[label] = source;
            if (sources[label] < 0) {
                sources[label] = source;
                continue;
            }
            const int32_t *one = labels + sources[label], *other = labels + source;
            const int32_t *step = steps + parities[k] * parents;
            for (int64_t j = 0; j < parents; j++) unite(roots, one[step[j]], other[step[j]]);
        }
    }
    for (int64_t label = 0; label < count; label++) roots[label] = roots[roots[label]];
    return 0;
}

int renumber(int64_t elements, int64_t size, const int32_t *numbers, const int32_t *of_element,
             const int32_t *of_spline, int32_t *labels, int32_t *best, int64_t *places) {
    for (int64_t e = 0; e < elements; e++) {
        for (int64_t k = 0, place = e * size; k < size; k++, place++) {
            const int32_t number = labels[place] = numbers[labels[place]];
            const int32_t merit = of_element[e] + of_spline[k];
            if (merit > best[number]) best[number] = merit, places[number] = place;
        }
    }
    return 0;
}

/* The factors are (points, nx), (points, ny) and (points, nz). The last axis is summed first. */
EXPORT int combine(int64_t points, int64_t nx, int64_t ny, int64_t nz, int64_t columns,
                   const int64_t *element, const double *x, const double *y, const double *z,
                   const int32_t *labels, const double *coefficients, double *restrict out) {
    for (int64_t n = 0; n < points; n++, x += nx, y += ny, z += nz, out += columns) {
        const int32_t *own = labels + element[n] * nx * ny * nz;
        for (int64_t c = 0; c < columns; c += 4) {
            Four total = {0};
            for (int64_t i = 0; i < nx; i++) {
                for (int64_t j = 0; j < ny; j++) {
                    const int32_t *line = own + (i * ny + j) * nz;
                    Four sum = {0};
                    for (int64_t k = 0; k < nz; k++)
                        sum += z[k] * *(const Four *)(coefficients + line[k] * columns + c);
                    total += x[i] * y[j] * sum;
                }
            }
            *(Four *)(out + c) = total;
        }
    }
    return 0;
}
