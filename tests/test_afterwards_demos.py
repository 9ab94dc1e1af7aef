"""The demos of what follows an optimum, on their coarsest setting."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from firedrake import assemble, dx, errornorm, norm

import fem_control as fc


@pytest.fixture
def demo(tmp_path, monkeypatch):
    def run(name, setting):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, setting])
        names = runpy.run_path(str(Path(__file__).parents[1] / "demos" / f"{name}.py"))
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return names

    return run


def test_adaptation(demo):
    cycles = demo("adaptation", "3")["result"].cycles
    assert cycles[1]["objective"] + cycles[1]["estimate"] == pytest.approx(cycles[-1]["objective"], rel=5e-3)


def test_sensitivity(demo):
    names = demo("sensitivity", "0")
    assert names["slope"].objective == pytest.approx(-assemble(names["result"].bound_multipliers[0] * dx), rel=1e-6)


def test_regularisation(demo):
    names = demo("regularisation", "0")
    assert errornorm(names["truth"], names["u"]) < 0.4 * norm(names["truth"])


def test_uncertainty(demo):
    assert demo("uncertainty", "0")["covered"] > 0.9


@pytest.mark.slow
def test_tomography(demo):
    names = demo("tomography", "0")
    assert errornorm(names["truth"], names["m"]) < 0.5 * norm(names["truth"]) and names["covered"] > 0.9


@pytest.mark.slow
def test_helmholtz(demo):
    first, second, third = demo("helmholtz", "0")["errors"]
    assert third < second < first and third < 0.2


@pytest.mark.slow
def test_bracket(demo):
    names = demo("bracket", "0")
    mean, worst = (names["designs"][name].objectives for name in ("mean", "worst"))
    assert max(worst) < max(mean)
    assert np.dot(names["probabilities"], mean) < np.dot(names["probabilities"], worst)


@pytest.mark.slow
def test_periodic_flow(demo):
    names = demo("periodic_flow", "0")
    assert names["result"].objective < 0.2 * names["free"].objective
    again = fc.simulate(names["cycle"], verbose=False)
    assert again.objective == pytest.approx(names["result"].objective, rel=1e-5)
