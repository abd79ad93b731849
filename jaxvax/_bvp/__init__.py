"""The boundary value problem, and the one solver that every path and orbit goes through."""
