"""What scripts/run chooses to build. Stubs stand in for conda, apt and Python, and note how they were called."""

import os
import re
import shutil
import subprocess
from configparser import ConfigParser
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parent.parent
TOOLS = "bash cat cksum cp cut dirname env flock ls mkdir mv readlink realpath rm sed sh sort tail touch true".split()

# A stub fails, or terminates its process group, if its command line contains $FAIL or $INTERRUPT.
STUB = """#!/bin/sh
call="${0##*/} $*"
echo "$call" >>"$HOME/calls"
case $call in *"${FAIL:-never}"*) exit 1 ;; *"${INTERRUPT:-never}"*) kill -TERM 0 ;; esac
"""
PYTHON = 'mkdir -p "$prefix/bin"; cp "$HOME/python" "$prefix/bin"\n'
CONDA = f"""
while [ "$1" != --prefix ]; do shift; done
prefix=$2
mkdir "$prefix" || exit 1
{PYTHON}
cd "$prefix"; mkdir -p conda-meta etc share/openmpi
touch etc/openmpi-mca-params.conf share/openmpi/mpicc-wrapper-data.txt share/openmpi/mpic++-wrapper-data.txt
"""


class Machine:
    """A home directory, and a PATH with neither Python nor conda."""

    def __init__(self, home):
        self.home, self.environment = home, home / ".cache/fem-control/firedrake-2026.10"
        for directory in ("bin", "usr/bin", "checkout"):
            (home / directory).mkdir(parents=True)
        shutil.copytree(ROOT / "scripts", home / "checkout/scripts")
        shutil.copy(ROOT / "setup.cfg", home / "checkout")
        debian = home / "checkout/scripts/ways/debian.sh"
        debian.write_text(debian.read_text().replace("/usr/bin", f"{home}/usr/bin"))
        for tool in TOOLS:
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        for name in ("python", "bin/apt-get", "bin/dpkg", "bin/dpkg-query", "bin/gcc", "bin/nproc"):
            self.stub(name)
        self.stub("bin/sudo", 'exec "$@"')
        self.stub("usr/bin/python3", f'[ "$2" = venv ] || exit 0\nprefix=$4\n{PYTHON}')

    def stub(self, name, body=""):
        (self.home / name).write_text(STUB + body)
        (self.home / name).chmod(0o755)

    def run(self, **variables):
        """Returns the Python that the command found, if it was started."""
        (self.home / "calls").write_text("")
        done = subprocess.run(
            [self.home / "checkout/scripts/run", "sh", "-c", "command -v python"],
            env={"HOME": self.home, "PATH": self.home / "bin", **variables},
            cwd=self.home,
            capture_output=True,
            text=True,
            start_new_session=True,
            timeout=60,
        )
        self.said, self.calls = done.stderr, (self.home / "calls").read_text()
        return Path(done.stdout.strip()) if done.returncode == 0 else None


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("conda", ["micromamba", "mamba", "conda"])
def test_any_conda_builds_once_from_conda_forge_alone(machine, conda):
    machine.stub(f"bin/{conda}", CONDA)
    assert machine.run() == machine.environment / "conda/bin/python"
    assert re.match(
        rf"{conda} create .* --override-channels --channel conda-forge --file \S+conda.txt\n", machine.calls
    )
    assert not re.search("^(apt-get|sudo)", machine.calls, re.MULTILINE)
    assert "quicker" not in machine.said

    (machine.home / "bin" / conda).unlink()
    assert machine.run() == machine.environment / "conda/bin/python"
    assert machine.calls == machine.said == ""


def test_without_conda_debian_builds_and_first_names_the_quicker_way(machine):
    assert machine.run() == machine.environment / "bin/python"
    assert re.match("There is a quicker way.*micromamba", machine.said)
    assert re.search("^apt-get install .*libopenmpi-dev", machine.calls, re.MULTILINE)


def test_an_environment_of_the_first_release_is_preferred_to_conda(machine):
    old = machine.home / "old"
    checksum = subprocess.check_output(["cksum", ROOT / "setup.cfg"], text=True).split()[0]
    for directory in ("stamps", "bin"):
        (old / directory).mkdir(parents=True)
    for stamp in ("python", "petsc", "petsc4py", "h5py", "firedrake", f"requirements-{checksum}"):
        (old / "stamps" / stamp).touch()
    machine.stub("old/bin/python")
    machine.stub("bin/micromamba", CONDA)
    assert machine.run(FEM_CONTROL_ENV=old) == old / "bin/python"
    assert machine.calls == machine.said == ""

    with open(machine.home / "checkout/setup.cfg", "a") as setup:
        setup.write("# changed\n")
    assert machine.run(FEM_CONTROL_ENV=old) == old / "bin/python"
    assert re.findall(r"pip install .* (\S+)", machine.calls) == ["requirements.txt"]


@pytest.mark.parametrize("version, used", [("2026.10.0", True), ("2027.4.1", True), ("2026.4.0", False)])
def test_an_active_firedrake_is_used_if_it_is_recent(machine, version, used):
    machine.stub("bin/micromamba", CONDA)
    machine.stub("bin/python3", f"echo {version}")
    machine.stub("bin/python")
    assert machine.run() == (machine.home if used else machine.environment / "conda") / "bin/python"


@pytest.mark.parametrize("stop", ["FAIL", "INTERRUPT"])
@pytest.mark.parametrize("conda", [True, False])
def test_a_build_resumes_at_the_step_that_was_cut_short(machine, conda, stop):
    if conda:
        machine.stub("bin/micromamba", CONDA)
    assert machine.run(**{stop: "libsupermesh"}) is None
    assert "Run the same command again to resume" in machine.said

    prefix = machine.environment / "conda" if conda else machine.environment
    packages = prefix / "lib/python3.12/site-packages"
    for name in ("half", "whole", "older"):
        (packages / f"{name}.dist-info").mkdir(parents=True)
    (packages / "whole.dist-info/INSTALLER").touch()
    os.utime(packages / "older.dist-info", (0, 0))
    os.utime(next(machine.environment.glob("stamps/*.begun")), (1, 1))
    assert machine.run() == prefix / "bin/python"
    assert "libsupermesh" in machine.calls
    assert not re.search("micromamba|-m venv|--no-binary h5py", machine.calls)
    assert {path.stem for path in packages.iterdir()} == {"whole", "older"}


def test_conda_starts_again_from_a_half_made_environment(machine):
    machine.stub("bin/micromamba", CONDA + "exit 1")
    assert machine.run() is None
    machine.stub("bin/micromamba", CONDA)
    assert machine.run() == machine.environment / "conda/bin/python"


def test_conda_takes_over_from_an_unfinished_debian_build(machine):
    assert machine.run(INTERRUPT="petsc4py") is None
    machine.stub("bin/micromamba", CONDA)
    assert machine.run() == machine.environment / "conda/bin/python"
    assert "--no-binary h5py" in machine.calls


def test_a_directory_with_other_files_is_left_alone(machine):
    machine.stub("bin/micromamba", CONDA)
    (machine.environment / "conda").mkdir(parents=True)
    assert machine.run() is None
    assert "holds other files" in machine.said
    assert [path.name for path in machine.environment.iterdir()] == ["conda"]


@pytest.mark.parametrize("conda", [True, False])
def test_gmsh_is_added_on_request_and_must_load(machine, conda):
    if conda:
        machine.stub("bin/micromamba", CONDA)
    assert machine.run() and "import gmsh" not in machine.calls
    assert machine.run(FEM_CONTROL_GMSH="1", FAIL="import gmsh") is None
    assert machine.run(FEM_CONTROL_GMSH="1")
    assert re.search("pip install .* gmsh\n", machine.calls)
    assert ("libglu1-mesa" in machine.calls) != conda
    assert machine.run(FEM_CONTROL_GMSH="1") and machine.calls == ""


@pytest.mark.parametrize("conda", [True, False])
def test_whatever_is_asked_for_is_pinned(machine, conda):
    def lines(name):
        return re.findall(r"^[^#\n].*", (ROOT / "scripts/pins" / name).read_text(), re.MULTILINE)

    assert all(re.fullmatch(r"[\w.-]+==?\d[\w.]*(=\S+)?", line) for line in lines("conda.txt"))
    pinned = {pin.name for pin in map(Requirement, lines("pip.txt")) if str(pin.specifier).startswith("==")}

    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg")
    listed = " ".join([setup["options"]["install_requires"], *setup["options.extras_require"].values()])
    assert {Requirement(line).name for line in listed.split()} <= pinned

    if conda:
        machine.stub("bin/micromamba", CONDA)
    assert machine.run(FEM_CONTROL_GMSH="1")
    installs = re.findall(r"pip install (.*)", machine.calls)
    assert all(call.startswith("--constraint") for call in installs)
    names = {word.lower() for call in installs for word in call.split() if re.fullmatch(r"\w[\w-]*", word)}
    assert {"firedrake", "h5py"} <= names <= pinned
