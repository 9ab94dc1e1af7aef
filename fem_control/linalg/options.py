"""PETSc options: keeping one solver's from another, and reading them with errors that name the remedy."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from types import MappingProxyType
from typing import Any, TypeAlias, TypeVar

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from fem_control.errors import ProblemError
from fem_control.linalg import failures

T = TypeVar("T")
Parameters: TypeAlias = Mapping[str, object]  # options by their names, without a prefix

_running: list[OptionsManager] = []  # those whose options are in PETSc's one database


@contextmanager
def defaults(prefix: str, parameters: Parameters) -> Iterator[None]:
    """A solver's own values for the options that nobody has set, for a while."""
    # The manager gets them only once it is made. Else it would report them under -options_left, hide lists and paths
    # from PETSc, and write the user's options back, each cut at its first space.
    manager = OptionsManager({}, options_prefix=prefix)
    given = manager.parameters
    manager.parameters = {key: value for key, value in parameters.items() if key not in given}
    manager.to_delete = set(manager.parameters)

    depth = len(_running)
    try:
        _running.append(manager)
        with manager.inserted_options():
            yield
    finally:
        del _running[depth:]


@contextmanager
def isolated() -> Iterator[None]:
    """Take the running solvers' options out of the database for a while, so that another solver does not see them."""
    managers = list(_running)
    keys = [manager.options_prefix + key for manager in managers for key in manager.to_delete]
    try:
        _running.clear()
        with _withdrawn(keys):
            yield
    finally:
        _running[:] = managers


@contextmanager
def _withdrawn(keys: Collection[str]) -> Iterator[None]:
    """Take some options out of the database for a while. Those that were used come back as used."""
    database = PETSc.Options()
    present = database.getAll() if keys else {}
    values = {key: present[key] for key in keys if key in present}
    used = [key for key in values if database.used(key)]
    try:
        for key in values:
            del database[key]
        yield
    finally:
        for key, value in values.items():
            database[key] = value
        for key in used:
            database.hasName(key)


@contextmanager
def explained(parameters: Parameters) -> Iterator[None]:
    """Where PETSc cannot read the value of one of these options, say which."""
    try:
        yield
    except PETSc.Error as error:
        first = failures.origin(error)
        if not isinstance(first, PETSc.Error):
            raise
        cause = failures.words(first)
        complaint = cause.partition("Available options")[0]
        words = complaint.replace('"', " ").split()
        guilty = [key for key, value in parameters.items() if str(value) in words]
        was_reading = "SetFromOptions" in str(first) or "MatGetFactor" in str(first)
        if not (guilty and was_reading):
            raise
        raise ProblemError(f"PETSc refuses an option: {cause}. Check -{', -'.join(guilty)}.") from None


class Options:
    """One solver's options, fixed when this is made. Those in PETSc's database under ``prefix`` win.

    ``used`` holds the names of those that PETSc or the library has read.
    """

    def __init__(self, prefix: str, parameters: Parameters) -> None:
        self.prefix = prefix
        self._external = under(prefix, PETSc.Options().getAll())
        self.parameters: Mapping[str, Any] = MappingProxyType({**parameters, **self._external})
        self.used: set[str] = set()
        self._inserted = False

    def get(self, name: str, default: object = None) -> Any:
        self.used.add(name)
        PETSc.Options(self.prefix).hasName(name)  # PETSc keeps a list of the used ones too
        return self.parameters.get(name, default)

    def getString(self, name: str, default: str) -> str:
        return str(self.get(name, default))

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Put them in the database for a while, in the place of any that were set later. Note those that are used."""
        if self._inserted:
            yield
            return
        own = [self.prefix + key for key in self.parameters if key not in self._external]
        with _withdrawn(own), defaults(self.prefix, self.parameters), explained(self.parameters):
            try:
                self._inserted = True
                yield
            finally:
                self._inserted = False
                database = PETSc.Options()
                self.used |= {key for key in self.parameters if database.used(self.prefix + key)}


def under(prefix: str, parameters: Mapping[str, T]) -> dict[str, T]:
    """Those with a prefix, without it."""
    return {key.removeprefix(prefix): value for key, value in parameters.items() if key.startswith(prefix)}


def prefixed(prefix: str, parameters: Mapping[str, T]) -> dict[str, T]:
    return {prefix + key: value for key, value in parameters.items()}


def python_class(parameters: Parameters, kind: str) -> type:
    """The class of the ``"pc"``, ``"ksp"`` or ``"snes"`` that the options name; ``object`` for one of PETSc's own."""
    name = parameters.get(f"{kind}_python_type")
    if parameters.get(f"{kind}_type") != "python" or name is None:
        return object
    if isinstance(name, type):
        return name
    return _import_class(str(name))


def _import_class(name: str) -> type:
    module, _, attribute = name.rpartition(".")
    try:
        found = getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError):
        return object  # PETSc knows more spellings, and has its own error
    return found if isinstance(found, type) else object


def by_name(key: str, value: T) -> T | str:
    """A class as the name by which PETSc finds it; anything else as it is."""
    if not isinstance(value, type):
        return value
    name = f"{value.__module__}.{value.__qualname__}"
    if _import_class(name) is not value:
        raise ProblemError(f"PETSc cannot import {name}, the option {key}. Define it at the top level of a module.")
    return name


def choice(options: PETSc.Options | Options, name: str, allowed: Collection[str], default: str) -> str:
    """An option whose value is one of some words."""
    value = str(options.getString(name, default))
    if value not in allowed:
        raise ProblemError(f"The option {name} is {value!r}. Choose one of: {', '.join(allowed)}.")
    return value


def at_least(options: PETSc.Options | Options, name: str, least: int, default: int) -> int:
    """An option whose value is a whole number."""
    value = str(options.getString(name, str(default)))
    if not value.lstrip("-").isdigit() or int(value) < least:
        raise ProblemError(f"The option {name} is {value}. Give a whole number, {least} or more.")
    return int(value)


def real(options: Options, name: str, default: float) -> float:
    """An option whose value is any number."""
    try:
        return float(options.get(name, default))
    except (TypeError, ValueError):
        raise ProblemError(f"The option {name} is {options.get(name)}. Give a number.") from None


def is_set(value: object) -> bool:
    """The truth of a flag's value in an options dictionary, where ``None`` sets it."""
    return str(value).lower() not in ("false", "0", "no", "off")
