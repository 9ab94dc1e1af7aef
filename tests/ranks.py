"""One launch of ``mpiexec`` that runs many parallel tests, since a launch takes longer than most tests do.

Each rank is a pytest that has collected the files of those tests. It is sent the name of a test, runs it, and sends
back a report on each phase: setup, call and teardown.
"""

import os
import socket
import subprocess
import sys
import time
from multiprocessing.connection import Client, Connection, wait
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

ADDRESS = "FEM_CONTROL_TEST_SOCKET"  # the variable that tells a rank where its tests come from
ENVIRONMENT = dict(os.environ)  # before any test's fixtures change it
SECONDS_TO_RUN = 900  # for one test, or for the ranks to finish


class Launch:
    """``size`` ranks that wait for tests from ``files``. ``root`` is pytest's root directory.

    After a failure they are ended, since some may be stuck in a collective.
    """

    def __init__(self, size: int, files: list[Path], root: Path):
        self.size = size
        self.connections: list[Connection] = []
        self.folder = TemporaryDirectory()
        self.log = Path(self.folder.name, "log")
        address = str(Path(self.folder.name, "socket"))
        self.server = socket.create_server(address, family=socket.AF_UNIX)

        command = ["mpiexec", "-n", str(size), sys.executable, "-m", "pytest", *files]
        command += ["-q", "--runxfail", "-p", "no:cacheprovider", f"--rootdir={root}"]
        command += ["-o", f"faulthandler_timeout={0.9 * SECONDS_TO_RUN}"]  # logs where each rank is stuck
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                command,
                cwd=root,
                env=ENVIRONMENT | {ADDRESS: address},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def run(self, name: str) -> None:
        """Run a test on every rank. It fails as soon as one rank fails, dies or is late."""
        deadline = time.monotonic() + SECONDS_TO_RUN
        try:
            self._connect(deadline)
            for connection in self.connections:
                connection.send(name)
            self._follow(deadline)
        except (EOFError, OSError) as error:
            self.kill()
            reason = "A rank is late" if isinstance(error, TimeoutError) else "A rank has died"
            raise pytest.fail.Exception(f"{reason}:\n{self._output()}", pytrace=False) from None
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        """Let the ranks finish. It is a failure if they do not do so cleanly."""
        if not self.running:
            return
        for connection in self.connections:
            connection.close()
        try:
            code = self.process.wait(SECONDS_TO_RUN)
        finally:
            self.kill()
        assert code == 0, f"The ranks failed after their last test:\n{self._output()}"

    def kill(self) -> None:
        self.process.terminate()  # mpiexec passes it on to the ranks
        self.process.wait()
        self.server.close()

    def _connect(self, deadline: float) -> None:
        while len(self.connections) < self.size:
            self._wait([self.server], deadline)
            accepted, _ = self.server.accept()
            self.connections.append(Connection(accepted.detach()))

    def _follow(self, deadline: float) -> None:
        busy = list(self.connections)
        skipped = []
        while busy:
            for connection in self._wait(busy, deadline):
                rank, phase, outcome, text = connection.recv()
                if outcome == "failed":
                    pytest.fail(f"On rank {rank} of {self.size}, in {phase}:\n{text}", pytrace=False)
                if outcome == "skipped":
                    skipped.append(text)
                if phase == "teardown":
                    busy.remove(connection)
                    sys.stdout.write(text)  # all that the test printed
        if skipped:
            pytest.skip(skipped[0])

    def _wait(self, sources: list, deadline: float) -> list:
        """Those of the sources that have something to read."""
        while time.monotonic() < deadline:
            ready = wait(sources, timeout=1)
            if ready:
                return ready
            if not self.running:
                raise EOFError
        raise TimeoutError

    def _output(self) -> str:
        return self.log.read_text(errors="replace")


class Rank:
    """The plugin by which a rank of a launch takes its tests from the pytest that started it."""

    def __init__(self, rank: int):
        self.rank = rank
        self.connection = Client(os.environ.pop(ADDRESS))

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        items = {item.nodeid: item for item in session.items}
        while True:
            try:
                name = self.connection.recv()
            except EOFError:
                return True
            session.config.hook.pytest_runtest_protocol(item=items[name], nextitem=None)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        text = report.capstdout + report.capstderr + report.longreprtext
        self.connection.send((self.rank, report.when, report.outcome, text))
