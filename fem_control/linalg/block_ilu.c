/* ILU(k) in dense blocks of width W, read straight from a scalar CSR matrix. PETSc's needs the matrix copied to BAIJ
   first, which costs more than the factorisation.

   Unknown i is entry place[i] % W of block place[i] / W, or takes no part if place[i] is negative. Block I holds the
   unknowns members[W * I + s], with -1 for padding. The factors are one block CSR matrix: L with a unit diagonal, and U
   with its diagonal blocks inverted. Each block is stored by columns, in numbers of the type Stored, and some room
   follows the last. L comes first and then U, so that each sweep reads its own half alone: lower[I] counts the blocks
   of L above row I. All arithmetic is in double precision.

   The unknowns from `owned` on are other ranks'. A row's entries come from two CSR matrices: the rank's diagonal block,
   and a fringe that holds the couplings with those unknowns. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

typedef Stored Block[W][W];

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

/* The doubles in a vector register. GCC 14 and later keep a wider vector in memory, which is several times slower. */
#if defined __AVX512F__
enum { REGISTER = 8 };
#elif defined __AVX__
enum { REGISTER = 4 };
#else
enum { REGISTER = 2 };
#endif

/* A column of a block, in PARTS registers. Its lanes beyond W hold whatever follows it, and are never used. */
enum { LANES = W <= 2 ? 2 : W <= 4 && REGISTER > 4 ? 4 : REGISTER, PARTS = (W + LANES - 1) / LANES };
typedef double Part __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double))));
typedef Stored Packed __attribute__((vector_size(LANES * sizeof(Stored)), aligned(sizeof(Stored)), may_alias));
typedef Part Column[PARTS];
#define ENTRY(column, s) (column)[(s) / LANES][(s) % LANES]
#define L(I) (blocks + lower[I] - starts[I])
#define U(I) (blocks + lower[n] + 1 - lower[(I) + 1])

/* Part p of column j. */
static inline Part part(const Block block, int j, int p)
{
    return __builtin_convertvector(*(const Packed *)((const Stored *)block + W * j + LANES * p), Part);
}

/* Gauss-Jordan, with the rows scaled to choose the pivots. Returns whether the block is regular. */
static int invert(Column *a)
{
    double m[W][2 * W] = {{0}};
    for (int i = 0; i < W; i++) {
        double size = 0;
        for (int j = 0; j < W; j++) size = fabs(ENTRY(a[j], i)) > size ? fabs(ENTRY(a[j], i)) : size;
        m[i][W + i] = 1 / size;
        for (int j = 0; j < W; j++) m[i][j] = ENTRY(a[j], i) * m[i][W + i];
    }
    for (int k = 0; k < W; k++) {
        int p = k;
        for (int i = k + 1; i < W; i++)
            if (fabs(m[i][k]) > fabs(m[p][k])) p = i;
        const double scale = 1 / m[p][k];
        if (!(fabs(scale) > 0 && fabs(scale) < INFINITY)) return 0;
        double pivot[2 * W];
        for (int j = 0; j < 2 * W; j++) pivot[j] = m[p][j] * scale, m[p][j] = m[k][j];
        for (int i = 0; i < W; i++) {
            const double factor = m[i][k];
            for (int j = 0; j < 2 * W; j++) m[i][j] = i == k ? pivot[j] : m[i][j] - factor * pivot[j];
        }
    }
    for (int i = 0; i < W; i++)
        for (int j = 0; j < W; j++) ENTRY(a[j], i) = m[i][W + j];
    return 1;
}

/* Only the first `eliminated` blocks change the rows below them. With none this is symmetric Gauss-Seidel.
   The whole factors of a `symmetric` matrix take half the work, since L follows from U.
   Returns 0 on success, 1 for a singular pivot, and 2 if a number is too large to be stored. */
int64_t factor(int64_t n, const Int *members, const Int *place, int64_t owned, const Int *inner_pointers,
               const Int *inner_indices, const Int *fringe_pointers, const Int *fringe_indices,
               const double *inner_values, const double *fringe_values, const Int *starts,
               const Int *diagonal, const Int *columns, const Int *lower, int64_t eliminated, int64_t symmetric,
               Block *blocks)
{
    Int *where = malloc((n + 1) * sizeof(Int)), longest = 1;
    Int *from = malloc((n + 1) * sizeof(Int)); /* the first block of each row of U that changes the present row */
    for (Int J = 0; J < n; J++) {
        where[J] = -1, from[J] = diagonal[J] + 1;
        if (starts[J + 1] - starts[J] > longest) longest = starts[J + 1] - starts[J];
    }
    Column (*row)[W] = malloc(longest * sizeof *row);
    const double limit = sizeof(Stored) < sizeof(double) ? 1e28 : INFINITY;
    int64_t outcome = 0;
    for (Int I = 0; I < n && !outcome; I++) {
        const Int first = starts[I], length = starts[I + 1] - first;
        for (Int k = 0; k < length; k++) where[columns[first + k]] = first + k;
        memset(row, 0, length * sizeof *row);
        for (int s = 0; s < 2 * W; s++) {
            const Int i = members[W * I + s % W], *pointers = s < W ? inner_pointers : fringe_pointers;
            const Int *indices = s < W ? inner_indices : fringe_indices;
            const double *values = s < W ? inner_values : fringe_values;
            if (i < 0) ENTRY(row[diagonal[I] - first][s % W], s % W) = 1;
            if (i < 0 || (s < W && i >= owned)) continue;
            for (Int k = pointers[i]; k < pointers[i + 1]; k++) {
                const Int at = place[indices[k]];
                if (at >= 0) ((double *)row[where[at / W] - first][at % W])[s % W] = values[k];
            }
        }
        for (Int k = first; k < diagonal[I]; k++) {
            const Int K = columns[k];
            if (symmetric) {
                while (from[K] < starts[K + 1] && columns[from[K]] < I) from[K]++;
                const int mirrored = from[K] < starts[K + 1] && columns[from[K]] == I;
                for (int j = 0; j < W; j++)
                    for (int s = 0; s < W; s++) ENTRY(row[k - first][j], s) = mirrored ? U(K)[from[K]][s][j] : 0;
            }
            for (int p = 0; p < PARTS; p++) { /* the parts do not mix, and W of them fit in the registers */
                Part l[W] = {{0}};
                for (int j = 0; j < W; j++)
                    for (int s = 0; s < W; s++) l[j] += row[k - first][s][p] * (double)U(K)[diagonal[K]][j][s];
                for (int j = 0; j < W; j++) row[k - first][j][p] = l[j];
                for (Int m = from[K]; K < eliminated && m < starts[K + 1]; m++) {
                    if (where[columns[m]] < first) continue;
                    Column *target = row[where[columns[m]] - first];
                    for (int j = 0; j < W; j++) {
                        Part sum = target[j][p];
                        for (int s = 0; s < W; s++) sum -= l[s] * (double)U(K)[m][j][s];
                        target[j][p] = sum;
                    }
                }
            }
        }
        if (!invert(row[diagonal[I] - first])) outcome = 1;
        int large = 0;
        for (Int k = first; k < first + length; k++)
            for (int j = 0; j < W; j++) {
                Packed *column = (Packed *)(k < diagonal[I] ? L(I) : U(I))[k][j]; /* the next one follows at W */
                for (int p = 0; p < PARTS; p++) column[p] = __builtin_convertvector(row[k - first][j][p], Packed);
                for (int s = 0; s < W; s++) large |= fabs(ENTRY(row[k - first][j], s)) > limit;
            }
        if (large) outcome = 2;
    }
    free(where), free(from), free(row);
    return outcome;
}

/* t -= Σ blocks[k] z[columns[k]]. Each block is summed by itself, which keeps the chains of additions short.
   A row is read in the direction of its sweep, which the processor's prefetching can follow. */
static inline void subtract(Column t, Int from, Int to, int step, const Int *columns, Block *blocks, double (*z)[W])
{
    for (Int k = from; k != to; k += step) {
        Column sum;
        for (int p = 0; p < PARTS; p++) sum[p] = part(blocks[k], 0, p) * z[columns[k]][0];
        for (int j = 1; j < W; j++)
            for (int p = 0; p < PARTS; p++) sum[p] += part(blocks[k], j, p) * z[columns[k]][j];
        for (int p = 0; p < PARTS; p++) t[p] -= sum[p];
    }
}

int64_t solve(int64_t n, const Int *members, const Int *starts, const Int *diagonal, const Int *columns,
              const Int *lower, Block *blocks, int64_t owned, const double *b, const double *ghosts, double *x,
              double (*z)[W])
{
    for (Int I = 0; I < n; I++) {
        Column t = {{0}};
        subtract(t, starts[I], diagonal[I], 1, columns, L(I), z);
        for (int s = 0; s < W; s++) {
            const Int i = members[W * I + s];
            z[I][s] = ENTRY(t, s) + (i < 0 ? 0 : i < owned ? b[i] : ghosts[i - owned]);
        }
    }
    for (Int I = n - 1; I >= 0; I--) {
        Column t = {{0}}, sum = {{0}};
        subtract(t, starts[I + 1] - 1, diagonal[I], -1, columns, U(I), z);
        for (int j = 0; j < W; j++)
            for (int p = 0; p < PARTS; p++) sum[p] += part(U(I)[diagonal[I]], j, p) * (ENTRY(t, j) + z[I][j]);
        for (int s = 0; s < W; s++) {
            z[I][s] = ENTRY(sum, s);
            if (members[W * I + s] >= 0 && members[W * I + s] < owned) x[members[W * I + s]] = z[I][s];
        }
    }
    return 0;
}

/* z[columns[k]] -= blocks[k]ᵀ y. */
static inline void spread(const double *y, Int k, const Int *columns, Block *blocks, double (*z)[W])
{
    for (int j = 0; j < W; j++) {
        double sum = 0;
        for (int s = 0; s < W; s++) sum += blocks[k][j][s] * y[s];
        z[columns[k]][j] -= sum;
    }
}

/* With Uᵀ and then Lᵀ, where there are no ghosts. Each sweep runs through its half in one direction. */
int64_t solve_transposed(int64_t n, const Int *members, const Int *starts, const Int *diagonal, const Int *columns,
                         const Int *lower, Block *blocks, const double *b, double *x, double (*z)[W])
{
    for (Int i = 0; i < W * n; i++) z[i / W][i % W] = members[i] < 0 ? 0 : b[members[i]];
    for (Int I = 0; I < n; I++) {
        double y[W] = {0};
        for (int j = 0; j < W; j++)
            for (int s = 0; s < W; s++) y[j] += U(I)[diagonal[I]][j][s] * z[I][s];
        memcpy(z[I], y, sizeof y);
        for (Int k = diagonal[I] + 1; k < starts[I + 1]; k++) spread(y, k, columns, U(I), z);
    }
    for (Int I = n - 1; I >= 0; I--) {
        double y[W];
        memcpy(y, z[I], sizeof y);
        for (Int k = diagonal[I] - 1; k >= starts[I]; k--) spread(y, k, columns, L(I), z);
        for (int s = 0; s < W; s++)
            if (members[W * I + s] >= 0) x[members[W * I + s]] = y[s];
    }
    return 0;
}
