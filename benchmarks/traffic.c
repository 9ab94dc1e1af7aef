/* MPI's profiling interface: these functions stand in front of MPI's own, and tell `observer` of each call.
   So they see PETSc, mpi4py and, through the Fortran names, MUMPS. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <mpi.h>

/* `peer` is a rank of MPI_COMM_WORLD, or -1 for a collective. `library` is the file of the caller. */
void (*observer)(const char *function, const char *library, long bytes, int peer);

static int size_of(MPI_Comm comm)
{
    int size;
    PMPI_Comm_size(comm, &size);
    return size;
}

static long bytes(long count, MPI_Datatype type)
{
    int size = 0;
    if (count) PMPI_Type_size(type, &size);
    return count * size;
}

static long sum(const int *counts, MPI_Comm comm)
{
    long total = 0;
    for (int rank = 0; rank < size_of(comm); rank++) total += counts[rank];
    return total;
}

/* Of the counts that only the root of a collective is given. */
static long at_root(const int *counts, int each, int root, MPI_Comm comm)
{
    int rank;
    PMPI_Comm_rank(comm, &rank);
    if (rank != root) return 0;
    return counts ? sum(counts, comm) : (long)each * size_of(comm);
}

static int in_world(int rank, MPI_Comm comm)
{
    MPI_Group group, world;
    int found;
    PMPI_Comm_group(comm, &group);
    PMPI_Comm_group(MPI_COMM_WORLD, &world);
    PMPI_Group_translate_ranks(group, 1, &rank, world, &found);
    PMPI_Group_free(&group);
    PMPI_Group_free(&world);
    return found;
}

static void tell(const char *function, void *caller, long length, int peer)
{
    Dl_info found;
    if (observer) observer(function, dladdr(caller, &found) ? found.dli_fname : "", length, peer);
}

#define CALLER __builtin_return_address(0)
#define MESSAGE(name, length, peer, comm) \
    if (peer != MPI_PROC_NULL) tell(#name, CALLER, length, in_world(peer, comm))
#define COLLECTIVE(name, length, comm) \
    if (size_of(comm) > 1) tell(#name, CALLER, length, -1)

#define IN const void *in
#define OUT void *out
#define TYPE MPI_Datatype
#define COMM MPI_Comm comm
#define REQUEST MPI_Request *request
#define SEND IN, int n, TYPE t, int peer, int tag, COMM
#define BOTH IN, int n, TYPE t, OUT, int m, TYPE u

#define SENDS(name, parameters, ...) \
    int MPI_##name parameters { MESSAGE(name, bytes(n, t), peer, comm); return PMPI_##name(__VA_ARGS__); }
#define JOINS(name, length, parameters, ...) \
    int MPI_##name parameters { COLLECTIVE(name, length, comm); return PMPI_##name(__VA_ARGS__); }

SENDS(Send, (SEND), in, n, t, peer, tag, comm)
SENDS(Ssend, (SEND), in, n, t, peer, tag, comm)
SENDS(Isend, (SEND, REQUEST), in, n, t, peer, tag, comm, request)
SENDS(Issend, (SEND, REQUEST), in, n, t, peer, tag, comm, request)
SENDS(Sendrecv, (IN, int n, TYPE t, int peer, int tag, OUT, int m, TYPE u, int from, int its, COMM, MPI_Status *status),
      in, n, t, peer, tag, out, m, u, from, its, comm, status)

JOINS(Barrier, 0, (COMM), comm)
JOINS(Ibarrier, 0, (COMM, REQUEST), comm, request)
JOINS(Comm_dup, 0, (COMM, MPI_Comm *made), comm, made)
JOINS(Comm_split, size_of(comm) * 2 * sizeof(int), (COMM, int colour, int key, MPI_Comm *made), comm, colour, key, made)
JOINS(Comm_split_type, size_of(comm) * 2 * sizeof(int), (COMM, int kind, int key, MPI_Info info, MPI_Comm *made),
      comm, kind, key, info, made)
JOINS(Bcast, bytes(n, t), (OUT, int n, TYPE t, int root, COMM), out, n, t, root, comm)
JOINS(Reduce, bytes(n, t), (IN, OUT, int n, TYPE t, MPI_Op op, int root, COMM), in, out, n, t, op, root, comm)
JOINS(Allreduce, bytes(n, t), (IN, OUT, int n, TYPE t, MPI_Op op, COMM), in, out, n, t, op, comm)
JOINS(Iallreduce, bytes(n, t), (IN, OUT, int n, TYPE t, MPI_Op op, COMM, REQUEST), in, out, n, t, op, comm, request)
JOINS(Scan, bytes(n, t), (IN, OUT, int n, TYPE t, MPI_Op op, COMM), in, out, n, t, op, comm)
JOINS(Exscan, bytes(n, t), (IN, OUT, int n, TYPE t, MPI_Op op, COMM), in, out, n, t, op, comm)
JOINS(Reduce_scatter_block, bytes((long)n * size_of(comm), t), (IN, OUT, int n, TYPE t, MPI_Op op, COMM),
      in, out, n, t, op, comm)
JOINS(Allgather, bytes((long)m * size_of(comm), u), (BOTH, COMM), in, n, t, out, m, u, comm)
JOINS(Alltoall, bytes((long)m * size_of(comm), u), (BOTH, COMM), in, n, t, out, m, u, comm)
JOINS(Gather, bytes(at_root(0, m, root, comm), u), (BOTH, int root, COMM), in, n, t, out, m, u, root, comm)
JOINS(Scatter, bytes(at_root(0, n, root, comm), t), (BOTH, int root, COMM), in, n, t, out, m, u, root, comm)
JOINS(Allgatherv, bytes(sum(m, comm), u), (IN, int n, TYPE t, OUT, const int *m, const int *at, TYPE u, COMM),
      in, n, t, out, m, at, u, comm)
JOINS(Alltoallv, bytes(sum(m, comm), u),
      (IN, const int *n, const int *from, TYPE t, OUT, const int *m, const int *at, TYPE u, COMM),
      in, n, from, t, out, m, at, u, comm)
JOINS(Gatherv, bytes(at_root(m, 0, root, comm), u),
      (IN, int n, TYPE t, OUT, const int *m, const int *at, TYPE u, int root, COMM), in, n, t, out, m, at, u, root, comm)
JOINS(Igatherv, bytes(at_root(m, 0, root, comm), u),
      (IN, int n, TYPE t, OUT, const int *m, const int *at, TYPE u, int root, COMM, REQUEST),
      in, n, t, out, m, at, u, root, comm, request)
JOINS(Scatterv, bytes(at_root(n, 0, root, comm), t),
      (IN, const int *n, const int *from, TYPE t, OUT, int m, TYPE u, int root, COMM),
      in, n, from, t, out, m, u, root, comm)
JOINS(Iscatterv, bytes(at_root(n, 0, root, comm), t),
      (IN, const int *n, const int *from, TYPE t, OUT, int m, TYPE u, int root, COMM, REQUEST),
      in, n, from, t, out, m, u, root, comm, request)

/* PETSc's scatters describe a message once, and then only start it. */
#define MOST 65536
static struct { MPI_Request request; long length; int peer; } persistent[MOST];
static int described;

int MPI_Send_init(SEND, REQUEST)
{
    const int error = PMPI_Send_init(in, n, t, peer, tag, comm, request);
    if (described == MOST) PMPI_Abort(comm, 1);
    persistent[described].request = *request;
    persistent[described].length = bytes(n, t);
    persistent[described++].peer = in_world(peer, comm);
    return error;
}

int MPI_Request_free(REQUEST)
{
    for (int k = 0; k < described; k++)
        if (persistent[k].request == *request) persistent[k] = persistent[--described];
    return PMPI_Request_free(request);
}

static void start(MPI_Request request, void *caller)
{
    for (int k = 0; k < described; k++)
        if (persistent[k].request == request) tell("Start", caller, persistent[k].length, persistent[k].peer);
}

int MPI_Start(REQUEST)
{
    start(*request, CALLER);
    return PMPI_Start(request);
}

int MPI_Startall(int count, MPI_Request *requests)
{
    for (int k = 0; k < count; k++) start(requests[k], CALLER);
    return PMPI_Startall(count, requests);
}

/* Fortran's functions take only pointers, and the last is for the error. */
#define F MPI_Fint *
#define ITS_COMM PMPI_Comm_f2c(*comm)
#define LENGTH bytes(*n, PMPI_Type_f2c(*t))
#define FORTRAN(name, observation, parameters, ...) \
    void pmpi_##name##_ parameters; \
    void mpi_##name##_ parameters { observation; pmpi_##name##_(__VA_ARGS__); }

FORTRAN(send, MESSAGE(Send, LENGTH, *peer, ITS_COMM), (IN, F n, F t, F peer, F tag, F comm, F error),
        in, n, t, peer, tag, comm, error)
FORTRAN(isend, MESSAGE(Isend, LENGTH, *peer, ITS_COMM), (IN, F n, F t, F peer, F tag, F comm, F request, F error),
        in, n, t, peer, tag, comm, request, error)
FORTRAN(barrier, COLLECTIVE(Barrier, 0, ITS_COMM), (F comm, F error), comm, error)
FORTRAN(bcast, COLLECTIVE(Bcast, LENGTH, ITS_COMM), (OUT, F n, F t, F root, F comm, F error), out, n, t, root, comm, error)
FORTRAN(reduce, COLLECTIVE(Reduce, LENGTH, ITS_COMM), (IN, OUT, F n, F t, F op, F root, F comm, F error),
        in, out, n, t, op, root, comm, error)
FORTRAN(allreduce, COLLECTIVE(Allreduce, LENGTH, ITS_COMM), (IN, OUT, F n, F t, F op, F comm, F error),
        in, out, n, t, op, comm, error)
FORTRAN(alltoall, COLLECTIVE(Alltoall, size_of(ITS_COMM) * LENGTH, ITS_COMM),
        (IN, F m, F u, OUT, F n, F t, F comm, F error), in, m, u, out, n, t, comm, error)
FORTRAN(allgather, COLLECTIVE(Allgather, size_of(ITS_COMM) * LENGTH, ITS_COMM),
        (IN, F m, F u, OUT, F n, F t, F comm, F error), in, m, u, out, n, t, comm, error)
FORTRAN(gather, COLLECTIVE(Gather, size_of(ITS_COMM) * LENGTH, ITS_COMM),
        (IN, F n, F t, OUT, F m, F u, F root, F comm, F error), in, n, t, out, m, u, root, comm, error)
