"""The entry points of the optimiser, which choose what it minimises."""
