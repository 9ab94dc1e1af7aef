/* Merging CSR blocks into one pattern, by a counting sort. PETSc's COO interface sorts by comparison, and keeps
   sixteen bytes for each entry where this keeps none.

   Entry (r, indices[k]) of a block goes to row rows[r] and column columns[indices[k]], or, if transposed, to row
   rows[indices[k]] and column columns[r]. Negative ones are dropped. Columns from start to start + n are local, and the
   others go to n more rows. */
#include <stdlib.h>

#define BLOCK int64_t height, const Int *pointers, const Int *indices, const Int *rows, const Int *columns, \
              int64_t transposed, int64_t start, int64_t n

/* Runs its last argument for each entry k that is kept, with its merged row i and column j. */
#define EACH_ENTRY(...)                                                                  \
    for (Int r = 0; r < height; r++)                                                     \
        for (Int k = pointers[r]; k < pointers[r + 1]; k++) {                            \
            Int i = rows[transposed ? indices[k] : r], j = columns[transposed ? r : indices[k]]; \
            if (i < 0 || j < 0) continue;                                                \
            if (j >= start && j < start + n) j -= start;                                 \
            else i += n;                                                                 \
            __VA_ARGS__                                                                  \
        }

/* Adds to each row's count, by rows alone where that is possible: too large a count only wastes a little room. */
int64_t count(BLOCK, int64_t remote, Int *counts)
{
    if (transposed || remote) {
        EACH_ENTRY(counts[i]++;)
    } else
        for (Int r = 0; r < height; r++)
            if (rows[r] >= 0) counts[rows[r]] += pointers[r + 1] - pointers[r];
    return 0;
}

int64_t deal(BLOCK, Int *ends, Int *slots)
{
    EACH_ENTRY(slots[ends[i]++] = j;)
    return 0;
}

static int ascending(const void *a, const void *b)
{
    const Int x = *(const Int *)a, y = *(const Int *)b;
    return (x > y) - (x < y);
}

/* Sorts each row of slots, drops its repeats and closes the gaps, in place. Returns the number of entries. */
int64_t compress(int64_t height, Int *pointers, const Int *ends, Int *slots)
{
    Int size = 0;
    for (Int r = 0; r < height; r++) {
        const Int first = pointers[r], length = ends[r] - first;
        Int *row = slots + size, kept = 0;
        if (length > 1000) qsort(slots + first, length, sizeof(Int), ascending);
        for (Int k = 0; k < length; k++) {
            const Int j = slots[first + k];
            Int m = kept;
            while (m && row[m - 1] > j) m--;
            if (m && row[m - 1] == j) continue;
            for (Int t = kept++; t > m; t--) row[t] = row[t - 1];
            row[m] = j;
        }
        pointers[r] = size;
        size += kept;
    }
    return pointers[height] = size;
}

/* Adds a block's entries to the merged values. Returns the number that have no place.
   A row's entries mostly come in order, so the search for each starts where the last one ended. */
int64_t accumulate(BLOCK, const double *restrict entries, const Int *starts, const Int *slots, Int *restrict last,
                   double *restrict values)
{
    int64_t lost = 0;
    EACH_ENTRY({
        /* The rows of one field lie too far apart for the processor to foresee them. */
        const Int soon = transposed ? (k + 32 < pointers[height] ? rows[indices[k + 32]] : -1)
                                    : (r + 4 < height ? rows[r + 4] : -1);
        if (soon >= 0) {
            const Int ahead = transposed ? last[soon] : starts[soon] + 8 * (k - pointers[r]);
            __builtin_prefetch(slots + ahead);
            __builtin_prefetch(values + ahead, 1);
        }
        const Int end = starts[i + 1];
        Int at = last[i];
        if (at < end && slots[at] > j) at = starts[i];
        for (Int step = (end - at) / 2; step > 64; step /= 2) /* a dense row */
            while (at + step < end && slots[at + step] <= j) at += step;
        while (at < end - 1 && slots[at] < j) at++;
        last[i] = at;
        if (at < end && slots[at] == j) values[at] += entries[k];
        else lost++;
    })
    return lost;
}

/* Renumbers rows' global columns in place: the n from start on, and after them the ascending ghosts. Entries in other
   columns go. Returns the number of the rest, whose old places are in kept. */
int64_t localise(int64_t height, Int *pointers, Int *columns, int64_t start, int64_t n, int64_t count, const Int *ghosts,
                 Int *kept)
{
    Int size = 0, at = 0;
    for (Int r = 0; r < height; r++) {
        const Int first = pointers[r];
        pointers[r] = size;
        for (Int k = first; k < pointers[r + 1]; k++) {
            const Int j = columns[k];
            if (j >= start && j < start + n) {
                columns[size] = j - start, kept[size++] = k;
                continue;
            }
            if (++at >= count || ghosts[at] != j) { /* mostly the ghost after the last one */
                at = 0;
                for (Int span = count; span > 1; span -= span / 2) at += ghosts[at + span / 2] <= j ? span / 2 : 0;
            }
            if (count && ghosts[at] == j) columns[size] = n + at, kept[size++] = k;
        }
    }
    return pointers[height] = size;
}

/* Moves the entries of some rows to a second matrix, but for those in the n columns from start on. */
int64_t split(int64_t height, int64_t start, int64_t n, Int *pointers, Int *columns, double *values, Int *far_pointers,
              Int *far_columns, double *far_values)
{
    Int near = 0, far = 0;
    for (Int r = 0, k = 0; r < height; r++) {
        pointers[r] = near, far_pointers[r] = far;
        for (; k < pointers[r + 1]; k++)
            if (columns[k] >= start && columns[k] < start + n) values[near] = values[k], columns[near++] = columns[k] - start;
            else far_values[far] = values[k], far_columns[far++] = columns[k];
    }
    pointers[height] = near, far_pointers[height] = far;
    return 0;
}
