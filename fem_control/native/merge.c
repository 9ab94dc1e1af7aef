/* Merging CSR blocks into one pattern, by a counting sort. PETSc's COO interface sorts by comparison, and keeps
   sixteen bytes for each entry where this keeps four. */
#include <stdlib.h>

/* Entry (r, indices[k]) of a block goes to row rows[r] and column columns[indices[k]], or, if transposed, to row
   rows[indices[k]] and column columns[r]. Negative ones are dropped. Columns from start to start + n are local, and the
   others go to n more rows. With no slots this counts the entries of each row; with them it deals the entries out. */
int64_t deal(int64_t height, const Int *pointers, const Int *indices, const Int *rows, const Int *columns,
             int64_t transposed, int64_t start, int64_t n, Int *next, Int *slots, Int *places)
{
    for (Int r = 0; r < height; r++)
        for (Int k = pointers[r]; k < pointers[r + 1]; k++) {
            Int i = rows[transposed ? indices[k] : r];
            Int j = transposed ? columns[r] : columns ? columns[indices[k]] : indices[k];
            Int slot = -1;
            if (i >= 0 && j >= 0) {
                if (j >= start && j < start + n) j -= start;
                else i += n;
                slot = next[i]++;
                if (slots) slots[slot] = j;
            }
            if (slots) places[k] = slot;
        }
    return 0;
}

static int ascending(const void *a, const void *b)
{
    const int64_t *x = a, *y = b;
    return (x[0] > y[0]) - (x[0] < y[0]);
}

/* Sort each row of slots and drop its repeats, in place. moved[slot] is where that slot's entry went. */
int64_t compress(int64_t height, Int *pointers, Int *slots, Int *moved, int64_t longest)
{
    int64_t (*row)[2] = malloc((longest + 1) * sizeof *row);
    Int size = 0;
    for (Int r = 0; r < height; r++) {
        const Int first = pointers[r], length = pointers[r + 1] - first;
        for (Int k = 0; k < length; k++) {
            Int m = k;
            for (; length <= 64 && m && row[m - 1][0] > slots[first + k]; m--) {
                row[m][0] = row[m - 1][0];
                row[m][1] = row[m - 1][1];
            }
            row[m][0] = slots[first + k];
            row[m][1] = first + k;
        }
        if (length > 64) qsort(row, length, sizeof *row, ascending);
        pointers[r] = size;
        for (Int k = 0; k < length; k++) {
            if (!k || row[k][0] != row[k - 1][0]) slots[size++] = row[k][0];
            moved[row[k][1]] = size - 1;
        }
    }
    free(row);
    return pointers[height] = size;
}

int64_t relocate(int64_t count, Int *places, const Int *moved)
{
    for (int64_t k = 0; k < count; k++)
        if (places[k] >= 0) places[k] = moved[places[k]];
    return 0;
}

int64_t accumulate(int64_t count, const Int *places, const double *entries, double *values)
{
    for (int64_t k = 0; k < count; k++)
        if (places[k] >= 0) values[places[k]] += entries[k];
    return 0;
}
