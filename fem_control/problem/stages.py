"""The functions of one step of a scheme: the unknowns at each node or stage, their past, and the data at each time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from firedrake import Constant, Function, MixedFunctionSpace

from fem_control.errors import ProblemError
from fem_control.linalg.parallel import anywhere
from fem_control.problem import noise
from fem_control.problem.aliases import Datum
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, fingerprint, joined, named_like, parts
from fem_control.problem.integrators import END, Integrator, Lengths, Place, RungeKutta, Track
from fem_control.problem.loads import Load
from fem_control.problem.orders import Derivatives, Item, has_second_derivative, rates_in
from fem_control.problem.time_derivative import Past, Prescribed, copy_of, written_in
from fem_control.problem.time_grid import Interval


class Stages:
    """A run calls ``begin``, and then for each step ``weigh``, ``visit``, its solver, and ``shift``.

    :arg more: forms and expressions beside the problem's, which may hold ``Dt`` too.
    :arg updated: whether an ``update`` may change any datum within a step. If not, only the time changes.

    :ivar orders: those of the highest derivative of each field of the state, and of each control that changes.
    :ivar lasting: the numbers of the state's fields that belong to static priors, and so never change.
    :ivar now: for each of these unknowns, a function of its space for each node; or for an order of 0, each stage.
    :ivar velocity: the first derivative of the state's fields of the second order, at the end of the step.
    :ivar state: all the step's states in one function, which shares their memory. The user's own fields come first.
    :ivar numbers: for each node, those in ``state`` of the user's fields; and ``rate_numbers`` has their rates'.
    :ivar pasts: what holds ``state``, one and two steps ago.
    :ivar lagged: the same for each unknown of the user's and each datum under a ``Dt``, from zero steps ago.
    :ivar originals: for each copy of a datum within the step, that datum.
    """

    def __init__(
        self,
        problem: ControlProblem,
        t: Datum,
        integrator: Integrator,
        more: Iterable[Item],
        static: Sequence[Function],
        updated: bool,
    ) -> None:
        self.problem = problem
        self.t = t
        self.integrator = integrator
        self.updated = updated
        self.static = static
        state = problem.state
        items = written_in(problem, more)
        self.controls = [u for u in problem.controls if u not in set(static)]
        self.velocity = named_like(state) if has_second_derivative(items) else None
        self.derivatives = Derivatives([state, *self.controls], self.velocity, t)
        self.views = self.derivatives.views
        self.orders = self.derivatives.orders(items)
        self.lasting = noise.places(state, static)
        self._check()

        count = len(integrator.stages)
        self.now = {state: [*(copy_of(state) for _ in range(count - 1)), state]}
        self.now |= {u: [named_like(u, copy_of(u)) for _ in range(count)] for u in self.controls}
        self._number_the_fields()
        self.state = self._joined(self.now[state], self.velocity)
        self.lagged: list[dict[Datum, Datum]] = [{}]
        self.pasts: list[Function] = []
        for _ in range(integrator.depth):
            past = {unknown: copy_of(unknown) for unknown in self.derivatives.unknowns}
            unused = [copy_of(state) for _ in range(count - 1)]
            self.pasts.append(self._joined([*unused, past[state]], past.get(self.velocity)))
            self.lagged.append(past)

        self._constants = [Constant(1.0), Constant(0.0), Constant(0.0)]
        self.lengths = Lengths(*self._constants)
        self.originals: dict[Datum, Datum] = {}
        self._copies: dict[float, dict[Datum, Datum]] = {}  # by the fraction of the step
        self._steady: list[int] = []  # the fingerprints of the data inside an inner Dt, at the start
        self._is_open = False

    def _check(self) -> None:
        orders = self.orders[self.problem.state]
        algebraic = [i for i, order in enumerate(orders) if not order and i not in self.lasting]
        integrator = self.integrator
        if algebraic and isinstance(integrator, RungeKutta) and not integrator.tableau.is_regular:
            raise ProblemError(
                f"The scheme {integrator.name} does not suit field {algebraic[0]} of the state, which is algebraic: "
                "its matrix A is singular. Choose one such as RadauIIA(2) or LobattoIIIC(2)."
            )

    def _number_the_fields(self) -> None:
        orders = self.orders[self.problem.state]
        own = list(range(len(orders)))
        fresh = iter(range(len(own), len(own) * (len(self.integrator.stages) + 1)))
        self.numbers = [[i if i in self.lasting else next(fresh) for i in own] for _ in self.integrator.stages[1:]]
        self.numbers.append(own)
        self.rate_numbers = {i: next(fresh) for i in own if orders[i] == 2}

    def _joined(self, nodes: Sequence[Function], velocity: Function | None) -> Function:
        """A function like ``state``, with the memory of these."""
        fields: dict[int, Function] = {}
        for numbers, node in zip(self.numbers, nodes, strict=True):
            fields |= zip(numbers, parts(node), strict=True)
        if velocity is not None:
            fields |= {number: parts(velocity)[i] for i, number in self.rate_numbers.items()}
        if len(fields) == len(self.numbers[-1]):
            return nodes[-1]
        ordered = [fields[number] for number in sorted(fields)]
        space = MixedFunctionSpace([field.function_space() for field in ordered])
        return joined(space, ordered, self.problem.state.name())

    # The data.

    def varies(self, datum: Datum) -> bool:
        """Whether it is a known function or constant that may change within a step."""
        return (self.updated or datum is self.t) and self.is_known(datum)

    def is_known(self, datum: Datum) -> bool:
        return isinstance(datum, Constant) or not (self.views.unknowns_of(datum) or self.problem.holds_unknowns(datum))

    def is_data(self, datum: Datum) -> bool:
        """The same of what is in the step's own forms."""
        own = {self.state, *self.pasts}.union(*self.now.values())
        own.update(lagged[unknown] for lagged in self.lagged[1:] for unknown in self.derivatives.unknowns)
        return datum not in own and self.is_known(datum)

    def datum_at(self, datum: Datum, place: Place) -> Datum:
        """What holds a known function or constant at a stage, at a node, or some steps ago."""
        if place.ago and self._is_open and datum not in self.lagged[1]:
            for lagged in self.lagged[1:]:
                lagged[datum] = own_copy(datum)
        if place.ago:
            return self.lagged[place.ago].get(datum, datum)
        if place.theta == 1 or not self.varies(datum):
            return datum
        copies = self._copies.setdefault(place.theta, {})
        if self._is_open and datum not in copies:
            copies[datum] = own_copy(datum)
            self.originals[copies[datum]] = datum
        return copies.get(datum, datum)

    @contextmanager
    def taking_data(self) -> Iterator[None]:
        """Only in here do data get copies. A form that comes after a solve takes its new data for constant."""
        self._is_open = True
        try:
            yield
        finally:
            self._is_open = False

    # A run.

    @property
    def old(self) -> Past:
        return self.lagged[1]

    def reset(self) -> None:
        """The state is at rest."""
        for dat in () if self.velocity is None else self.velocity.dat:
            dat.data[...] = 0

    def begin(self, history: Sequence[Past] = ()) -> None:
        """All times are like the present, but for what a ``history`` knows of one and of two steps ago."""
        for unknown, values in self.now.items():
            for value in values:
                if value is not unknown:
                    copy_values(unknown, value)
        for copy, datum in self.originals.items():
            take(datum, copy)
        for k, lagged in enumerate(self.lagged[1:]):
            known = history[k] if k < len(history) else {}
            for datum, past in lagged.items():
                take(known.get(datum, datum), past)
        self._steady = list(map(fingerprint, self.derivatives.steady))

    def weigh(self, interval: Interval) -> None:
        for constant, value in zip(self._constants, interval.lengths, strict=True):
            constant.assign(value)

    def visit(
        self,
        interval: Interval,
        reach: Callable[[float], None],
        prescribed: Prescribed,
        tasks: Iterable[tuple[float, Callable[[], None]]] = (),
    ) -> None:
        """Pass through the step's times to its end, and take the data and the controls at each.

        :arg reach: sets the time and the data. What it assigns to a control wins over what is ``prescribed``.
        :arg tasks: what else is to be done at some fractions of the step.
        """
        places = {u: [place.theta for place in self.integrator.places(self.orders[u][0])] for u in self.controls}
        pending: dict[float, list[Callable[[], None]]] = {}
        for theta, task in tasks:
            pending.setdefault(theta, []).append(task)
        inner = set(pending).union(self._copies, *places.values()) - {1.0}
        for theta in (*sorted(inner), 1.0):
            here = {u: [j for j, own in enumerate(places[u]) if own == theta] for u in self.controls}
            for u, values in prescribed.items():
                if here[u]:
                    copy_values(values[here[u][0]], u)
            reach(interval.time(theta))
            for u, numbers in here.items():
                for j in numbers:
                    copy_values(prescribed[u][j] if u in prescribed and j != numbers[0] else u, self.now[u][j])
            for datum, copy in self._copies.get(theta, {}).items():
                take(datum, copy)
            for task in pending.get(theta, ()):
                task()
        self._check_steady()

    def _check_steady(self) -> None:
        steady = self.derivatives.steady
        if steady and self.updated and anywhere(list(map(fingerprint, steady)) != self._steady, self.problem.mesh.comm):
            raise ProblemError(
                "update changes a Function or a Constant under a second time derivative, whose own derivatives are not "
                "known. Write it as an expression of t, or take it out of the inner Dt."
            )

    def shift(self) -> None:
        """The end of the step becomes the past."""
        for datum, old in self.old.items():
            for older in self.lagged[2:]:
                copy_values(old, older[datum])
            if datum in self.now:
                self.write_end(datum, old)
            else:
                take(datum, old)

    def write_end(self, unknown: Function, target: Function) -> None:
        """Write the value that the state, or a control, has at the end of the step."""
        for i, (order, dat) in enumerate(zip(self.orders[unknown], target.dat, strict=True)):
            now = [value.dat[i].data_ro for value in self.now[unknown]]
            if order or (unknown is self.problem.state and i in self.lasting):
                dat.data[...] = now[-1]
            else:
                dat.data[...] = self.integrator.value(Track(0, now, ()), END, self.lengths)

    def show(self, states: Sequence[Function], controls: Sequence[Sequence[Function]], rate: Function | None) -> None:
        """Give the step's unknowns the state, and all the user's controls, of each node or stage."""
        for j, (state, own) in enumerate(zip(states, controls, strict=True)):
            for unknown, value in zip((self.problem.state, *self.problem.controls), (state, *own), strict=True):
                if unknown in self.now:
                    copy_values(value, self.now[unknown][j])
        if rate is not None:
            copy_values(rate, self.velocity)


def own_copy(datum: Datum) -> Datum:
    """``copy_of``, for the view of a component too."""
    if isinstance(datum, Function) and datum.function_space().component is not None:
        copy = Function(datum.function_space().collapse())
        copy_values(datum, copy)
        return copy
    return copy_of(datum)


def take(datum: Datum, copy: Datum) -> None:
    """Copy the present values. Those of an assembled ``Cofunction`` may have changed behind its function."""
    if isinstance(datum, Load):
        datum.follow()
    copy_values(datum, copy)


def update_integrals(problem: ControlProblem) -> None:
    """The user's own, which a step has replaced by one for each stage. One with a ``Dt`` has no value."""
    for q in problem.integrals():
        if not rates_in(q.form):
            q.update()
