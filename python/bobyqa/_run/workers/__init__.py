"""Whatever the argument `workers` names, behind one interface."""
