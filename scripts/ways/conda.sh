# Part of scripts/build-environment: Firedrake on conda-forge's PETSc, with conda-forge's Python and compilers.

# Conda wants a directory to itself.
prefix=$environment/conda
stamp_prefix=conda-

create_environment() {
    # Conda cannot finish a half-made environment, but it keeps its downloads.
    rm -rf "$prefix"
    "$conda" create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge \
        --file "$scripts/pins/conda.txt"
}

# `sed -i` writes a new file, which leaves the original in conda's cache of packages as it was.
configure_mpi() {
    # PyOP2 chooses its flags by the name that the compiler gives, and does not know x86_64-conda-linux-gnu-cc.
    sed -i "s|^compiler=.*|compiler=$prefix/bin/gcc|" "$prefix"/share/openmpi/mpicc-wrapper-data.txt
    sed -i "s|^compiler=.*|compiler=$prefix/bin/g++|" "$prefix"/share/openmpi/mpic++-wrapper-data.txt
    # netlink finds no route from a machine to itself, so TCP warns about the ranks beside it. Open MPI's other way to
    # pair interfaces compares their networks. And libfabric spends a second of every start in search of hardware.
    sed -i -e '/^\(reachable\|btl\|mtl\) *=/d' "$prefix/etc/openmpi-mca-params.conf"
    printf '%s\n' 'reachable = ^netlink' 'btl = ^ofi,usnic' 'mtl = ^ofi' >>"$prefix/etc/openmpi-mca-params.conf"
}

build_h5py() {
    # It must link the same parallel HDF5 as PETSc. HDF5 does the work, so the wrappers need no optimisation.
    CC=mpicc CFLAGS='-O0 -g0' HDF5_MPI=ON HDF5_DIR=$prefix compile --no-binary h5py h5py
}

# They are among the pinned packages.
install_gmsh_libraries() { :; }

build() {
    finished firedrake || announce "conda-forge and PyPI" 3
    # Another conda environment that is active sets these to its own compilers and libraries.
    unset CC CXX FC CFLAGS CXXFLAGS CPPFLAGS FFLAGS LDFLAGS LDSHARED CMAKE_ARGS CMAKE_PREFIX_PATH
    step packages create_environment "[1/4] Python, the compilers and PETSc (under a minute)"
    export PATH=$prefix/bin:$PATH CONDA_PREFIX=$prefix PETSC_DIR=$prefix PYTHONNOUSERSITE=1
    step mpi configure_mpi "[2/4] Open MPI's settings"
    step h5py build_h5py "[3/4] h5py (about 1 minute)"
    step firedrake build_firedrake "[4/4] Firedrake (about 2 minutes)"
}
