"""What an unknown is to the Lagrangian."""

from enum import IntEnum


class Role(IntEnum):
    STATE = 0
    CONTROL = 1
    ADJOINT = 2  # the multiplier of a state equation
    CONSTRAINT = 3  # the multiplier of an equation that the control must meet
