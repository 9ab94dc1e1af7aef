/* Counting the entries in each row of a finite element matrix. Firedrake inserts them all into a hash table to do so. */
#include <stdlib.h>

/* Entity e couples the nodes rows[e][:] with the nodes columns[e][:]. This adds to counts[i][0] the number of columns
   below `owned` that row i meets, and to counts[i][1] the number of the others. */
int64_t count(int64_t entities, int64_t height, int64_t row_arity, const Int *rows, int64_t width, int64_t arity,
              const Int *columns, int64_t owned, Int (*counts)[2])
{
    int64_t *ends = calloc(height + 1, sizeof *ends);
    Int *around = malloc((entities * row_arity + 1) * sizeof(Int)), *seen = calloc(width + 1, sizeof(Int));
    for (int64_t k = 0; k < entities * row_arity; k++) ends[rows[k] + 1]++;
    for (Int i = 0; i < height; i++) ends[i + 1] += ends[i];
    for (Int e = 0; e < entities; e++)
        for (int s = 0; s < row_arity; s++) around[ends[rows[e * row_arity + s]]++] = e;
    for (int64_t i = 0, k = 0; i < height; i++)
        for (; k < ends[i]; k++)
            for (int s = 0; s < arity; s++) {
                const Int j = columns[around[k] * arity + s];
                counts[i][j >= owned] += seen[j] != i + 1;
                seen[j] = i + 1;
            }
    free(ends), free(around), free(seen);
    return 0;
}
