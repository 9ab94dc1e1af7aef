/* Loops over the points of a DMPlex, for refining and numbering it. PETSc's and Firedrake's own go through hash tables
   and Python objects. `pointers` and `cones` are the cones of all the points as a CSR matrix. */
#include <stdlib.h>

/* PETSc has no call for a whole section's offsets. `get` is PetscSectionGetOffset. */
int64_t offsets(int (*get)(void *, Int, Int *), void *section, int64_t start, int64_t end, Int *found)
{
    int64_t error = 0;
    for (Int p = start; p < end && !error; p++) error = get(section, p, found + p - start);
    return error;
}

/* The closures of a stratum's points in PETSc's order. `get` is DMPlexGetTransitiveClosure. */
int64_t closures(int (*get)(void *, Int, int, Int *, Int **), void *dm, int64_t start, int64_t end, Int *found)
{
    Int size, pairs[1024], *work = pairs;
    for (Int p = start; p < end; p++) {
        const int error = get(dm, p, 1, &size, &work);
        if (error) return error;
        for (Int k = 0; k < size; k++) *found++ = pairs[2 * k];
    }
    return 0;
}

static Int least(const Int *vertices, int width)
{
    Int v = vertices[0];
    for (int i = 1; i < width; i++) v = vertices[i] < v ? vertices[i] : v;
    return v;
}

/* Finds each of m edges or triangles among n known ones by its vertices, and the plex's code for its orientation.
   Returns the number that are not there. */
int64_t find(int64_t vertices, int64_t width, int64_t n, const Int *known, int64_t m, const Int *wanted, Int *found,
             Int *orientations)
{
    Int *first = calloc(vertices + 1, sizeof(Int)), *next = malloc((n + 1) * sizeof(Int)); /* lists, counted from 1 */
    for (int64_t e = 0; e < n; e++) {
        const Int v = least(known + e * width, width);
        next[e + 1] = first[v], first[v] = e + 1;
    }
    int64_t lost = m;
    for (int64_t q = 0; q < m; q++, wanted += width)
        for (Int e = first[least(wanted, width)]; e; e = next[e]) {
            const Int *entity = known + (int64_t)(e - 1) * width;
            int same = 0, k = 0;
            for (int i = 0; i < width; i++) {
                for (int j = 0; j < width; j++) same += entity[i] == wanted[j];
                k = entity[i] == wanted[0] ? i : k;
            }
            if (same < width) continue;
            found[q] = e - 1, lost--;
            orientations[q] = width == 2 ? -k : entity[(k + 1) % 3] == wanted[1] ? k : -1 - (k + 1) % 3;
            break;
        }
    free(first), free(next);
    return lost;
}

static void visit(Int p, const Int *pointers, const Int *cones, Int *classes, Int *next, Int *order)
{
    order[next[classes[p]]++] = p;
    classes[p] = -1;
    for (Int k = pointers[p]; k < pointers[p + 1]; k++)
        if (classes[cones[k]] >= 0) visit(cones[k], pointers, cones, classes, next, order);
}

/* Lists the points class by class, each class from next[class] on, as the closures of the cells first meet them. */
int64_t renumber(int64_t n, const Int *cells, const Int *pointers, const Int *cones, Int *classes, Int *next, Int *order)
{
    for (Int c = 0; c < n; c++) visit(cells[c], pointers, cones, classes, next, order);
    return 0;
}

/* The orientation of each entity of each simplex is the rank, in lexicographic order, of the permutation that takes
   its cone in the plex to its cone in the reference cell. The latter is a CSR matrix too, of places in the closure. */
int64_t orient(int64_t n, int64_t width, const Int *closures, const Int *pointers, const Int *cones,
               const Int *reference_pointers, const Int *reference_cones, Int *orientations)
{
    for (int64_t c = 0; c < n; c++)
        for (int e = 0; e < width; e++) {
            const Int *closure = closures + c * width, *wanted = reference_cones + reference_pointers[e];
            const Int size = reference_pointers[e + 1] - reference_pointers[e];
            Int rank = 0, taken = 0;
            for (int i = 0; i < size; i++) {
                const Int *cone = cones + pointers[closure[e]];
                int k = 0;
                for (int m = 1; m < size; m++) k = cone[m] == closure[wanted[i]] ? m : k;
                rank = rank * (size - i) + k - __builtin_popcount(taken & ((1 << k) - 1));
                taken |= 1 << k;
            }
            orientations[c * width + e] = rank;
        }
    return 0;
}
