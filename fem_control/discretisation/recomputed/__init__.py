"""A ``Horizon`` that is too long to hold, and so recomputes its states."""
