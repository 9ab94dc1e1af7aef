"""The ILU of a vector field's block, against PETSc's."""

import numpy as np
import pytest
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.linalg.velocity_ilu import VelocityILU


def nodal_matrix(widths):
    """Dense blocks between the nodes of a random graph."""
    random, node = np.random.default_rng(0), np.repeat(np.arange(len(widths)), widths)
    near = random.random((len(widths),) * 2) < 0.1
    near = (near | near.T | np.eye(len(widths), dtype=bool))[np.ix_(node, node)]
    return sp.csr_array(near * random.uniform(-1, 1, near.shape) + 6 * np.eye(len(node)))


def preconditioner(rows, ours):
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=PETSc.COMM_SELF))
    pc.setType("python" if ours else "ilu")
    if ours:
        pc.setPythonContext(VelocityILU())
    return pc


def image(pc, action):
    x, y = pc.getOperators()[0].createVecs()
    x.array[:] = np.cos(np.arange(x.size))
    getattr(pc, action)(x, y)
    return y.array_r.copy()


@pytest.mark.parametrize("action", ["apply", "applyTranspose"])
@pytest.mark.parametrize("widths", [[3] * 30, [3, 2, 3, 1, 3, 5] * 5, []], ids=["whole", "some fixed", "empty"])
def test_it_is_petscs_ilu(widths, action):
    ours, theirs = (preconditioner(nodal_matrix(np.array(widths, dtype=int)), flag) for flag in (True, False))
    assert image(ours, action) == pytest.approx(image(theirs, action), abs=1e-6)
    assert ours.getPythonContext().factors.width == (3 if widths else 1)


@pytest.mark.parametrize("action", ["apply", "applyTranspose"])
def test_a_singular_block_shows(action):
    assert np.isinf(image(preconditioner(sp.csr_array(np.ones((3, 3))), True), action)).all()
