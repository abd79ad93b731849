"""Optimal schedules under a budget.

- `task`, `extend`, `limits`, `audit`: The checked problem, users' parts, the limits, and a measure
  of them that is independent of the steps.
- `profile`, `basis`, `shapes`, `parametrisation`: Schedules as cells and pulses, and scaled
  coordinates on them.
- `problem`, `paths`, `lagrangian`, `projection`, `step`: The value and gradient at a point, the
  solves there, the prices, and the Optax step.
- `descent`, `solve`, `envelope`, `anchors`: Whole descents for batches: the loop with its check, an
  optimum's derivative, and the optima that it starts from.
- `run`, `round`, `switching`, `prices`, `cells`, `path_run`, `branch`: One descent: steps, the gap,
  new cells and new meshes.
- `starts`, `search`, `target`, `pieces`, `baselines`, `journal`: Many descents, the final check,
  comparisons, the plan and checkpoints.
- `optimize`, `finish`, `conclude`, `optimum`: The search for the least action, and its result.
"""
