"""Pictures of results. They need the `plot` extra.

Each function takes a result and optional Matplotlib axes, draws on them, and returns them.
`time_unit` is a label, such as `study.time_unit`. With `start`, such as `study.start`, times are
shown as dates.
"""

from .._errors import import_extra

import_extra("matplotlib", "plot")

from ._lifetime import survival  # noqa: E402
from ._optimum import certificate  # noqa: E402
from ._path import phase_plane, timeline  # noqa: E402
from ._probability import budget_curve, chance_curve, plan_timeline  # noqa: E402
from ._response import period_scan, spectrum, susceptibility  # noqa: E402
from ._sweep import sweep_map  # noqa: E402

__all__ = [
    "budget_curve",
    "certificate",
    "chance_curve",
    "period_scan",
    "phase_plane",
    "plan_timeline",
    "spectrum",
    "survival",
    "susceptibility",
    "sweep_map",
    "timeline",
]
