"""From a problem to its optimality system: fields, Lagrangian, conditions, numbering and matrices."""
