"""Stated limits on input. Each lies above real use; past it the refusal is quick."""

MAX_SPECIES = 1000
MAX_REACTIONS = 5000
MAX_NAMES = 5000
"""Parameters, and definitions, in one file."""
MAX_ENTRIES = 50_000
"""The same with their indices written out. Mixing among 200 groups takes 40,000."""
MAX_STOICHIOMETRY = 1000
MAX_FILE_BYTES = 5_000_000
MAX_EXPRESSION_LENGTH = 20_000
MAX_EXPRESSION_DEPTH = 60
MAX_EVENTS = 4096
"""Pulses, campaign edges, breaks and table rows in one period."""
MAX_SAMPLES = 10_000
"""Parameter values that one schedule must serve."""
MAX_SEGMENTS = 200_000
MAX_JACOBIAN_ENTRIES = 60_000_000
"""Segments times (twice the active species) squared, which bounds a solve's memory."""
MAX_CYCLES = 8
"""The longest attractor looked for, in periods of the forcing."""
