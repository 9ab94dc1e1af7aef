/* ILU(k) in dense blocks of width W, read straight from a scalar CSR matrix. PETSc's needs the matrix copied to BAIJ
   first, which costs more than the factorisation.

   Unknown i is entry place[i] % W of block place[i] / W, or takes no part if place[i] is negative. Block I holds the
   unknowns members[W * I + s], with -1 for padding. The factors are one block CSR matrix: L with a unit diagonal, and U
   with its diagonal blocks inverted.

   The unknowns from `owned` on are other ranks'. A row's entries come from two CSR matrices: the rank's diagonal block,
   and a fringe that holds the couplings with those unknowns. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

typedef double Block[W][W];

/* Returns the number of blocks, or -1 if there is no room for them. */
int64_t pattern(int64_t n, const Int *members, const Int *place, int64_t owned, const Int *inner_pointers,
                const Int *inner_indices, const Int *fringe_pointers, const Int *fringe_indices, int64_t fill,
                int64_t room, Int *starts, Int *diagonal, Int *columns, Int *levels)
{
    Int *next = malloc((n + 1) * sizeof(Int)), *level = malloc((n + 1) * sizeof(Int));
    int64_t size = 0;
    for (Int J = 0; J < n; J++) level[J] = -1;
    starts[0] = 0;
    for (Int I = 0; I < n && size >= 0; I++) {
        /* The row is a sorted ring through next[], with n as its head. */
        next[n] = I, next[I] = n, level[I] = 0;
        for (int s = 0; s < 2 * W; s++) {
            const Int i = members[W * I + s % W], *pointers = s < W ? inner_pointers : fringe_pointers;
            const Int *indices = s < W ? inner_indices : fringe_indices;
            if (i < 0 || (s < W && i >= owned)) continue;
            for (Int k = pointers[i], at = n; k < pointers[i + 1]; k++) {
                const Int J = place[indices[k]] / W;
                if (place[indices[k]] < 0 || level[J] == 0) continue;
                if (at > J) at = n;
                while (next[at] < J) at = next[at];
                next[J] = next[at], next[at] = J, level[J] = 0;
            }
        }
        for (Int K = next[n]; K < I; K = next[K])
            for (Int k = diagonal[K] + 1, at = K; level[K] < fill && k < starts[K + 1]; k++) {
                const Int J = columns[k], through = level[K] + levels[k] + 1;
                if (through > fill || (level[J] >= 0 && level[J] <= through)) continue;
                if (level[J] < 0) {
                    while (next[at] < J) at = next[at];
                    next[J] = next[at], next[at] = J;
                }
                level[J] = through;
            }
        for (Int J = next[n]; J < n && size >= 0; J = next[J]) {
            if (J == I) diagonal[I] = size;
            if (size == room) size = -1;
            else columns[size] = J, levels[size++] = level[J];
            level[J] = -1;
        }
        starts[I + 1] = size;
    }
    free(next);
    free(level);
    return size;
}

/* c += sign * a b */
static inline void multiply(Block c, double sign, Block a, Block b)
{
    for (int i = 0; i < W; i++)
        for (int k = 0; k < W; k++)
            for (int j = 0; j < W; j++) c[i][j] += sign * a[i][k] * b[k][j];
}

/* Gauss-Jordan, with the rows scaled to choose the pivots. Returns whether the block is regular. */
static int invert(Block a)
{
    double m[W][2 * W] = {{0}};
    for (int i = 0; i < W; i++) {
        double size = 0;
        for (int j = 0; j < W; j++) size = fmax(size, fabs(a[i][j]));
        for (int j = 0; j < W; j++) m[i][j] = a[i][j] / size;
        m[i][W + i] = 1 / size;
    }
    for (int k = 0; k < W; k++) {
        int p = k;
        for (int i = k + 1; i < W; i++)
            if (fabs(m[i][k]) > fabs(m[p][k])) p = i;
        const double pivot = m[p][k];
        if (!(fabs(pivot) > 0 && fabs(pivot) < INFINITY)) return 0;
        for (int j = 0; j < 2 * W; j++) {
            const double t = m[p][j] / pivot;
            m[p][j] = m[k][j], m[k][j] = t;
        }
        for (int i = 0; i < W; i++) {
            const double factor = i == k ? 0 : m[i][k];
            for (int j = 0; j < 2 * W; j++) m[i][j] -= factor * m[k][j];
        }
    }
    for (int i = 0; i < W; i++) memcpy(a[i], m[i] + W, sizeof a[i]);
    return 1;
}

/* Returns the number of singular pivots. */
int64_t factor(int64_t n, const Int *members, const Int *place, int64_t owned, const Int *inner_pointers,
               const Int *inner_indices, const Int *fringe_pointers, const Int *fringe_indices,
               const double *inner_values, const double *fringe_values, const Int *starts,
               const Int *diagonal, const Int *columns, Block *blocks)
{
    Int *where = malloc((n + 1) * sizeof(Int));
    int64_t singular = 0;
    for (Int J = 0; J < n; J++) where[J] = -1;
    for (Int I = 0; I < n; I++) {
        for (Int k = starts[I]; k < starts[I + 1]; k++) where[columns[k]] = k;
        memset(blocks + starts[I], 0, (starts[I + 1] - starts[I]) * sizeof(Block));
        for (int s = 0; s < 2 * W; s++) {
            const Int i = members[W * I + s % W], *pointers = s < W ? inner_pointers : fringe_pointers;
            const Int *indices = s < W ? inner_indices : fringe_indices;
            const double *values = s < W ? inner_values : fringe_values;
            if (i < 0) blocks[diagonal[I]][s % W][s % W] = 1;
            if (i < 0 || (s < W && i >= owned)) continue;
            for (Int k = pointers[i]; k < pointers[i + 1]; k++) {
                const Int at = place[indices[k]];
                if (at >= 0) blocks[where[at / W]][s % W][at % W] = values[k];
            }
        }
        for (Int k = starts[I]; k < diagonal[I]; k++) {
            const Int K = columns[k];
            Block l = {{0}};
            multiply(l, 1, blocks[k], blocks[diagonal[K]]);
            memcpy(blocks[k], l, sizeof l);
            for (Int m = diagonal[K] + 1; m < starts[K + 1]; m++)
                if (where[columns[m]] >= starts[I]) multiply(blocks[where[columns[m]]], -1, l, blocks[m]);
        }
        singular += !invert(blocks[diagonal[I]]);
    }
    free(where);
    return singular;
}

static inline void subtract(double t[W], Int from, Int to, const Int *columns, Block *blocks, double (*z)[W])
{
    for (Int k = from; k < to; k++)
        for (int i = 0; i < W; i++)
            for (int j = 0; j < W; j++) t[i] -= blocks[k][i][j] * z[columns[k]][j];
}

int64_t solve(int64_t n, const Int *members, const Int *starts, const Int *diagonal, const Int *columns, Block *blocks,
              int64_t owned, const double *b, const double *ghosts, double *x, double (*z)[W])
{
    double t[W];
    for (Int I = 0; I < n; I++) {
        for (int s = 0; s < W; s++) {
            const Int i = members[W * I + s];
            t[s] = i < 0 ? 0 : i < owned ? b[i] : ghosts[i - owned];
        }
        subtract(t, starts[I], diagonal[I], columns, blocks, z);
        memcpy(z[I], t, sizeof t);
    }
    for (Int I = n - 1; I >= 0; I--) {
        memcpy(t, z[I], sizeof t);
        subtract(t, diagonal[I] + 1, starts[I + 1], columns, blocks, z);
        for (int s = 0; s < W; s++) {
            double sum = 0;
            for (int j = 0; j < W; j++) sum += blocks[diagonal[I]][s][j] * t[j];
            z[I][s] = sum;
            if (members[W * I + s] >= 0 && members[W * I + s] < owned) x[members[W * I + s]] = sum;
        }
    }
    return 0;
}
