/* MUMPS on one rank, with a Schur complement. PETSc's interface solves with that complement itself, between the two
   halves of a solve, and so cannot add other ranks' to it. `mumps` is dmumps_c. Each call returns MUMPS's INFOG(1). */
#include <dmumps_c.h>

typedef void (*Mumps)(DMUMPS_STRUC_C *);
#define ICNTL(i) icntl[(i) - 1]

_Static_assert(sizeof(MUMPS_INT) == 4, "the indices come in 32 bits");

int64_t room(void) { return sizeof(DMUMPS_STRUC_C); }

static int64_t run(Mumps mumps, DMUMPS_STRUC_C *id, int job)
{
    id->job = job;
    mumps(id);
    return id->infog[0];
}

/* The unknowns are counted from 1. The arrays must outlive the instance. */
int64_t analyse(Mumps mumps, DMUMPS_STRUC_C *id, int64_t comm, int64_t n, int64_t entries, MUMPS_INT *rows,
                MUMPS_INT *columns, int64_t m, MUMPS_INT *kept, double *schur)
{
    id->par = 1, id->sym = 0, id->comm_fortran = comm;
    run(mumps, id, -1);
    id->ICNTL(1) = id->ICNTL(2) = id->ICNTL(3) = id->ICNTL(4) = 0; /* silence */
    id->ICNTL(6) = 0, id->ICNTL(19) = 1;                           /* the complement is stored by rows */
    id->n = n, id->nnz = entries, id->irn = rows, id->jcn = columns;
    id->size_schur = id->lredrhs = m, id->listvar_schur = kept, id->schur = schur;
    id->nrhs = 1, id->lrhs = n;
    return run(mumps, id, 1);
}

int64_t factor(Mumps mumps, DMUMPS_STRUC_C *id, double *values, const double *threshold, int64_t spare)
{
    id->a = values, id->cntl[0] = *threshold, id->ICNTL(14) = spare;
    return run(mumps, id, 2);
}

/* Half 1 makes the reduced right-hand side from x. Half 2 makes x from the reduced solution. */
int64_t solve(Mumps mumps, DMUMPS_STRUC_C *id, int64_t half, int64_t transpose, double *x, double *reduced)
{
    id->ICNTL(26) = half, id->ICNTL(9) = !transpose, id->rhs = x, id->redrhs = reduced;
    return run(mumps, id, 3);
}

int64_t release(Mumps mumps, DMUMPS_STRUC_C *id) { return run(mumps, id, -2); }
