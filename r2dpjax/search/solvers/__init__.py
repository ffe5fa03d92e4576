"""The solver interface, the classic mechanisms behind it, and which solver is used when."""
