/* A factor of R A C, for diagonal R and C, that solves with A.

   PETSc has no way to give MUMPS a scaling. So these operations take the places of a factor's own, and call those.
   Whatever holds the factor sees no difference: a Krylov method, multigrid, a subdomain, or the user. */
#include <petscmat.h>

typedef PetscErrorCode (*Solve)(Mat, Vec, Vec);
typedef PetscErrorCode (*SolveMany)(Mat, Mat, Mat);

typedef struct {
    Vec rows, columns; /* for the next factorisation */
    Vec R, C;          /* those of the last one */
    Vec work;
    Mat scaled;
    PetscErrorCode (*analyse_lu)(Mat, Mat, IS, IS, const MatFactorInfo *);
    PetscErrorCode (*analyse_cholesky)(Mat, Mat, IS, const MatFactorInfo *);
    PetscErrorCode (*factor)(Mat, Mat, const MatFactorInfo *);
    Solve solve, solve_transpose;
    SolveMany solve_many, solve_many_transpose;
} Scaling;

static const char KEY[] = "fem_control_scaling";

static Scaling *scaling_of(Mat F)
{
    Scaling *s = NULL;
    (void)PetscObjectContainerQuery((PetscObject)F, KEY, &s);
    return s;
}

/* Put ours in the place of an operation, if the factor has one, and keep that. */
#define REPLACE(operation, ours, kept)                                         \
    do {                                                                       \
        PetscErrorCodeFn *theirs;                                              \
        PetscCall(MatGetOperation(F, operation, &theirs));                     \
        if (theirs && theirs != (PetscErrorCodeFn *)ours) {                    \
            kept = (void *)theirs;                                             \
            PetscCall(MatSetOperation(F, operation, (PetscErrorCodeFn *)ours)); \
        }                                                                      \
    } while (0)

/* x = after F⁻¹ before b */
static PetscErrorCode between(Mat F, Solve solve, Vec before, Vec after, Vec b, Vec x)
{
    Vec work = scaling_of(F)->work;
    PetscCall(VecPointwiseMult(work, before, b));
    PetscCall(solve(F, work, x));
    return VecPointwiseMult(x, after, x);
}

static PetscErrorCode between_many(Mat F, SolveMany solve, Vec before, Vec after, Mat B, Mat X)
{
    Mat work;
    PetscCall(MatDuplicate(B, MAT_COPY_VALUES, &work));
    PetscCall(MatDiagonalScale(work, before, NULL));
    PetscCall(solve(F, work, X));
    PetscCall(MatDestroy(&work));
    return MatDiagonalScale(X, after, NULL);
}

static PetscErrorCode solve(Mat F, Vec b, Vec x)
{
    Scaling *s = scaling_of(F);
    return between(F, s->solve, s->R, s->C, b, x);
}

static PetscErrorCode solve_transpose(Mat F, Vec b, Vec x)
{
    Scaling *s = scaling_of(F);
    return between(F, s->solve_transpose, s->C, s->R, b, x);
}

static PetscErrorCode solve_many(Mat F, Mat B, Mat X)
{
    Scaling *s = scaling_of(F);
    return between_many(F, s->solve_many, s->R, s->C, B, X);
}

static PetscErrorCode solve_many_transpose(Mat F, Mat B, Mat X)
{
    Scaling *s = scaling_of(F);
    return between_many(F, s->solve_many_transpose, s->C, s->R, B, X);
}

/* The copy stays, since MUMPS keeps a pointer to its values. */
static PetscErrorCode copy_scaled(Scaling *s, Mat A)
{
    if (s->scaled)
        PetscCall(MatCopy(A, s->scaled, SAME_NONZERO_PATTERN));
    else
        PetscCall(MatDuplicate(A, MAT_COPY_VALUES, &s->scaled));
    PetscCall(VecCopy(s->rows, s->R));
    PetscCall(VecCopy(s->columns, s->C));
    PetscCall(MatDiagonalScale(s->scaled, s->R, s->C));
    return MatPropagateSymmetryOptions(A, s->scaled);
}

static PetscErrorCode factor(Mat F, Mat A, const MatFactorInfo *info)
{
    Scaling *s = scaling_of(F);
    PetscCall(copy_scaled(s, A));
    PetscCall(s->factor(F, s->scaled, info));
    REPLACE(MATOP_SOLVE, solve, s->solve);
    REPLACE(MATOP_SOLVE_TRANSPOSE, solve_transpose, s->solve_transpose);
    REPLACE(MATOP_MAT_SOLVE, solve_many, s->solve_many);
    REPLACE(MATOP_MAT_SOLVE_TRANSPOSE, solve_many_transpose, s->solve_many_transpose);
    return MatSetOperation(F, MATOP_MAT_TRANSPOSE_SOLVE, NULL);
}

static PetscErrorCode replace_factor(Mat F)
{
    Scaling *s = scaling_of(F);
    REPLACE(MATOP_LUFACTOR_NUMERIC, factor, s->factor);
    REPLACE(MATOP_CHOLESKY_FACTOR_NUMERIC, factor, s->factor);
    return PETSC_SUCCESS;
}

static PetscErrorCode analyse_lu(Mat F, Mat A, IS rows, IS columns, const MatFactorInfo *info)
{
    Scaling *s = scaling_of(F);
    PetscCall(MatDestroy(&s->scaled));
    PetscCall(copy_scaled(s, A));
    PetscCall(s->analyse_lu(F, s->scaled, rows, columns, info));
    return replace_factor(F);
}

static PetscErrorCode analyse_cholesky(Mat F, Mat A, IS rows, const MatFactorInfo *info)
{
    Scaling *s = scaling_of(F);
    PetscCall(MatDestroy(&s->scaled));
    PetscCall(copy_scaled(s, A));
    PetscCall(s->analyse_cholesky(F, s->scaled, rows, info));
    return replace_factor(F);
}

static PetscErrorCode destroy(void *pointer)
{
    Scaling *s = *(Scaling **)pointer;
    Vec *vectors[] = {&s->rows, &s->columns, &s->R, &s->C, &s->work};
    for (int i = 0; i < 5; i++)
        PetscCall(VecDestroy(vectors[i]));
    PetscCall(MatDestroy(&s->scaled));
    return PetscFree(s);
}

/* Let the next factorisations of F use these scales. Return PETSc's error code. */
int64_t scale(Mat F, Vec rows, Vec columns)
{
    Scaling *s = scaling_of(F);
    if (!s) {
        PetscCall(PetscNew(&s));
        Vec *vectors[] = {&s->rows, &s->columns, &s->R, &s->C, &s->work};
        for (int i = 0; i < 5; i++)
            PetscCall(VecDuplicate(rows, vectors[i]));
        PetscCall(PetscObjectContainerCompose((PetscObject)F, KEY, s, (PetscCtxDestroyFn *)destroy));
    }
    PetscCall(VecCopy(rows, s->rows));
    PetscCall(VecCopy(columns, s->columns));
    REPLACE(MATOP_LUFACTOR_SYMBOLIC, analyse_lu, s->analyse_lu);
    REPLACE(MATOP_CHOLESKY_FACTOR_SYMBOLIC, analyse_cholesky, s->analyse_cholesky);
    return replace_factor(F);
}
