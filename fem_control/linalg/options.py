"""PETSc options: keeping one solver's from another, and reading them with errors that name the remedy."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from types import MappingProxyType
from typing import Any, TypeAlias

from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.linalg import failures

Parameters: TypeAlias = Mapping[str, object]  # options by their names, without a prefix

_ours: list[Collection[str]] = []  # the keys that running solvers have put into PETSc's one database


@contextmanager
def supplied(prefix: str, parameters: Mapping[str, Any]) -> Iterator[list[str]]:
    """Set those of the options that nobody has set, for a while, as the command line would. Yield their keys."""
    database = PETSc.Options()
    given = database.getAll()  # to ask for each would mark it as used
    missing = {prefix + key: value for key, value in parameters.items() if prefix + key not in given}
    try:
        for key, value in missing.items():
            database[key] = value
        yield list(missing)
    finally:
        for key in missing:
            del database[key]


@contextmanager
def _claimed(keys: Collection[str]) -> Iterator[None]:
    depth = len(_ours)
    try:
        _ours.append(keys)
        yield
    finally:
        del _ours[depth:]


@contextmanager
def defaults(prefix: str, parameters: Mapping[str, Any]) -> Iterator[None]:
    """A solver's own values for the options that nobody has set, for a while."""
    with supplied(prefix, parameters) as keys, _claimed(keys):
        yield


@contextmanager
def isolated() -> Iterator[None]:
    """Take the running solvers' options out of the database for a while, so that another solver does not see them."""
    database, claims = PETSc.Options(), list(_ours)
    values = database.getAll() if claims else {}
    withdrawn = {key: (values[key], database.used(key)) for keys in claims for key in keys if key in values}
    try:
        _ours.clear()
        for key in withdrawn:
            del database[key]
        yield
    finally:
        _ours[:] = claims
        for key, (value, used) in withdrawn.items():
            database[key] = value
            if used:
                database.hasName(key)


@contextmanager
def explained(parameters: Mapping[str, Any]) -> Iterator[None]:
    """Where PETSc cannot read the value of one of these options, say which."""
    try:
        yield
    except PETSc.Error as error:
        first = failures.origin(error)
        if not isinstance(first, PETSc.Error):
            raise
        cause = failures.words(first)
        words = set(cause.partition("Available options")[0].replace('"', " ").split())
        guilty = [key for key, value in parameters.items() if str(value) in words]
        if not guilty or not any(reader in str(first) for reader in ("SetFromOptions", "MatGetFactor")):
            raise
        raise ProblemError(f"PETSc refuses an option: {cause}. Check -{', -'.join(guilty)}.") from None


class Options:
    """One solver's options, fixed when this is made. Those in PETSc's database under ``prefix`` win."""

    def __init__(self, prefix: str, parameters: Mapping[str, Any]) -> None:
        self.prefix, self._external = prefix, under(prefix, PETSc.Options().getAll())
        self.parameters: Mapping[str, Any] = MappingProxyType({**parameters, **self._external})
        self.used: set[str] = set()
        self._inserted = False

    def get(self, name: str, default: Any = None) -> Any:
        self.used.add(name)
        PETSc.Options(self.prefix).hasName(name)  # PETSc keeps a list of the used ones too
        return self.parameters.get(name, default)

    def getString(self, name: str, default: str) -> str:
        return str(self.get(name, default))

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Put them in the database for a while, and note those that are used."""
        if self._inserted:
            yield
            return
        database = PETSc.Options()
        present = under(self.prefix, database.getAll())
        later = {key: present[key] for key in self.parameters if key in present and key not in self._external}
        for key in later:
            del database[self.prefix + key]
        try:
            with defaults(self.prefix, self.parameters), explained(self.parameters):
                try:
                    self._inserted = True
                    yield
                finally:
                    self._inserted = False
                    self.used |= {key for key in self.parameters if database.used(self.prefix + key)}
        finally:
            for key, value in later.items():
                database[self.prefix + key] = value


def under(prefix: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Those with a prefix, without it."""
    return {key.removeprefix(prefix): value for key, value in parameters.items() if key.startswith(prefix)}


def python_class(parameters: Mapping[str, Any], kind: str) -> type:
    """The class of the ``"pc"``, ``"ksp"`` or ``"snes"`` that the options name; ``object`` for one of PETSc's own."""
    name = parameters.get(f"{kind}_python_type")
    if parameters.get(f"{kind}_type") != "python" or name is None:
        return object
    if isinstance(name, type):
        return name
    module, _, attribute = str(name).rpartition(".")
    try:
        found = getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError):
        return object  # PETSc knows more spellings, and has its own error
    return found if isinstance(found, type) else object


def by_name(key: str, value: Any) -> Any:
    """A class as the name by which PETSc finds it; anything else as it is."""
    if not isinstance(value, type):
        return value
    name = f"{value.__module__}.{value.__qualname__}"
    if python_class({"pc_type": "python", "pc_python_type": name}, "pc") is not value:
        raise ProblemError(f"PETSc cannot import {name}, the option {key}. Define it at the top level of a module.")
    return name


def prefixed(prefix: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in parameters.items()}


def choice(options: PETSc.Options | Options, name: str, allowed: Any, default: str) -> str:
    value = str(options.getString(name, default))
    if value not in allowed:
        raise ProblemError(f"The option {name} is {value!r}. Choose one of: {', '.join(allowed)}.")
    return value


def at_least(options: PETSc.Options | Options, name: str, least: int, default: int) -> int:
    value = str(options.getString(name, str(default)))
    if not value.lstrip("-").isdigit() or int(value) < least:
        raise ProblemError(f"The option {name} is {value}. Give a whole number, {least} or more.")
    return int(value)


def real(options: Options, name: str, default: float) -> float:
    try:
        return float(options.get(name, default))
    except (TypeError, ValueError):
        raise ProblemError(f"The option {name} is {options.get(name)}. Give a number.") from None


def is_set(value: Any) -> bool:
    """The truth of a flag's value in an options dictionary, where ``None`` sets it."""
    return str(value).lower() not in ("false", "0", "no", "off")
