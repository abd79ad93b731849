"""The barrier: choosing window, mesh and branch around the shooting.

- `api`, `path`: The entry point and its result.
- `cold`, `exits`, `chain`: The attractors that can be reached, the exits from each, and the chain
  between them.
- `passage`, `search`, `known`, `refine`, `certify`: One path: its branches, any that are in hand
  already, its error and Jacobi's test.
- `descend`, `minimum`, `tail`, `valley`: From a start to a local minimum: on its window, on a long
  enough one, its tail, and a flat action.
- `candidate`, `goals`, `window`: A path with its ends, the kinds of end, and changes of window and
  mesh.
- `phases`, `hopping`, `recurrence`, `multipulse`, `resting`: The rival paths that forcing leaves,
  and starts that lead to them.
- `prefactor`, `delays`, `dropped`, `mean_time`: The rate of a path, its integral over the phase,
  the terms left out, and the mean time.
- `horizon`, `troughs`, `warm_troughs`: Paths from known counts to a deadline.
- `warm`, `warm_start`, `correct`, `follow`, `transfer`: Solves from a guess: the entry point, the
  guess, its continuation, the derivatives, and a move to a new mesh.
"""
