# Part of scripts/build-environment: a virtual environment on Debian's Python and MPI, in which PETSc is compiled.

prefix=$environment
stamp_prefix=

debian_packages=(
    cmake g++ gfortran make ninja-build patchelf pkg-config python3-dev python3-venv
    openmpi-bin libopenmpi-dev libhwloc-dev libopenblas-dev libscalapack-openmpi-dev
    libmumps-ptscotch-dev libptscotch-dev libmetis-dev libhdf5-openmpi-dev zlib1g-dev
)

install_debian_packages() {
    command -v dpkg-query >/dev/null ||
        fail "without micromamba, mamba or conda on the PATH, this needs Debian."
    local package missing=() as_root=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
    done
    [[ ${#missing[@]} -gt 0 ]] || return 0

    say "Installing Debian packages: ${missing[*]}"
    if [[ $EUID -ne 0 ]]; then
        command -v sudo >/dev/null || fail "there is no sudo. As root, run: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    # dpkg first completes whatever an interruption left half installed.
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive sh -c \
        'dpkg --configure -a; apt-get update; apt-get install -y --no-install-recommends "$@"' \
        sh "${missing[@]}" </dev/null >>"$log" 2>&1 ||
        fail "that failed (see $log). As root, run: apt-get install ${missing[*]}"
}

create_environment() {
    # Debian's own Python matches the headers and the MPI installed above. The first on the PATH may not.
    /usr/bin/python3 -c 'import sys; sys.exit("Firedrake needs Python 3.11." if sys.version_info < (3, 11) else 0)'
    /usr/bin/python3 -m venv --without-pip "$environment"
    python -m ensurepip
    install --upgrade pip setuptools wheel
    install Cython numpy pybind11 pkgconfig mpi4py
}

hdf5_directory() { echo "/usr/lib/$(gcc -dumpmachine)/hdf5/openmpi"; }

build_petsc() {
    # hypre is left out because this PETSc does not compile against Debian 12's.
    local options=(
        --with-debugging=0 --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 "--with-make-np=$(nproc)"
        --with-fortran-bindings=0 --with-x=0 --with-cuda=0 --with-cudac=0
        --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi
        --with-zlib=1 --with-metis=1 "--with-hdf5-dir=$(hdf5_directory)"
        --with-ptscotch-include=/usr/include/scotch
        '--with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch]'
        --with-mumps-include=/usr/include
        '--with-mumps-lib=[-ldmumps_ptscotch,-lmumps_common_ptscotch,-lpord_ptscotch]'
    )
    PETSC_CONFIGURE_OPTIONS="${options[*]}" compile petsc
}

build_petsc4py() {
    PETSC_DIR=$(python -m petsc --prefix) compile --no-deps petsc4py
}

build_h5py() {
    # The wheel on PyPI has no MPI. HDF5 does the work, so the wrappers need little optimisation.
    CC=mpicc CFLAGS='-O1 -g0' HDF5_MPI=ON HDF5_DIR=$(hdf5_directory) compile --no-binary h5py h5py
}

build_firedrake_on_petsc() {
    PETSC_DIR=$(python -m petsc --prefix)
    export PETSC_DIR
    build_firedrake
}

install_gmsh_libraries() { install_debian_packages libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1; }

build() {
    if ! finished firedrake; then
        say "There is a quicker way: with micromamba, mamba or conda on the PATH, this takes 3 minutes and no root."
        say "You can interrupt it now or later, install one of them, and run the same command again."
        announce "Debian and PyPI" 25
        install_debian_packages "${debian_packages[@]}"
    fi
    export PATH=$prefix/bin:/usr/bin:$PATH
    step python create_environment "[1/5] Python and the build tools (about 1 minute)"
    step petsc build_petsc "[2/5] PETSc (about 10 minutes)"
    step petsc4py build_petsc4py "[3/5] petsc4py (about 7 minutes)"
    step h5py build_h5py "[4/5] h5py (about 3 minutes)"
    step firedrake build_firedrake_on_petsc "[5/5] Firedrake (about 3 minutes)"
}
