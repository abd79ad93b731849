"""The flow over each segment: one step of a Diffrax solver, with its Jacobian.

    dz/dtau = f(z; t + h tau, h, dose(tau)),   tau from 0 to 1,   z = (y, p)

f is Hamilton's field for h H0 + dose . H1. All segments share the unit of pseudo-time tau, so an
explicit solver takes one step on a state of shape (components, segments). That is several times as
fast as a `vmap` of solves, and compiles in half the time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Float

from .._compile import Effort, cached_jit, in_threads, is_sequential, on_cpu
from .._errors import InputError
from .._types import Array, Scalar, is_traced, namespace, on_host
from .dopri import Dopri8
from .hamiltonian import WIDE, System
from .mesh import GAUSS_NODES, GAUSS_TO_POWERS, Segments
from .radau import NODES, Radau, last_slope_weight

EXPLICIT, IMPLICIT = Dopri8(), Radau()
_STIFF = 25.0
"""The ratio of rates at which `Radau` saves more segments than its dearer steps cost."""
_BLOCK, _WIDE_BLOCK = 64, 8
"""A CPU advances so many segments at a time: enough for its vector units, and within its cache."""
_WHOLE = 4
"""A mesh of up to so many blocks is quicker in one piece."""
_BLOCKS = 8
"""A search hands over so many blocks at a time. One program then serves a mesh of any size."""
_CACHED, _COLUMNS = 2**15, 16
"""A block of a model with very many species has only so many entries in its Jacobians. If one
segment has more, they are found so many columns at a time."""
_STAGE_TOLERANCE = 1e-11
"""For the stages of Diffrax's own implicit solvers, which otherwise ask a step-size controller."""


class Flow(NamedTuple):
    """Where Hamilton's equations carry each segment's first node."""

    end: Float[Array, "state segments"]
    action: Float[Array, " segments"]
    inner: Float[Array, "gauss state segments"]
    """The state at the Gauss nodes."""
    jacobian: Float[Array, "state state segments"]
    end_error: Float[Array, "state segments"]
    action_error: Float[Array, " segments"]
    jacobian_error: Float[Array, " segments"]
    """The relative error in the growth of a disturbance. Unlike `end_error`, it does not vanish
    near a steady state."""
    stages: Float[Array, "stages state segments"]
    """`Radau`'s stages less the chord between the nodes, from which its next step starts."""


def solver_for(stiffness: float, size: int) -> diffrax.AbstractSolver:
    """The default solver, by the fastest rate over the fastest one that a mesh must follow."""
    # An implicit step costs the cube of the number of species, and an explicit one the square.
    return IMPLICIT if stiffness > _STIFF * max(size / WIDE, 1.0) ** 2 else EXPLICIT


def checked_solver(solver: Any) -> diffrax.AbstractSolver | None:
    """A user's choice of solver, ready to take single steps."""
    if solver is None:
        return None
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver) or (
        solver.term_structure is not diffrax.AbstractTerm
    ):
        raise InputError(
            "solver must be a Diffrax solver of ODEs with an error estimate, such as "
            f"diffrax.Tsit5(), not {solver!r}"
        )
    changes: dict[str, Any] = {}
    if isinstance(solver, diffrax.AbstractRungeKutta):
        changes["scan_kind"] = "lax"
    if isinstance(solver, diffrax.AbstractImplicitSolver) and hasattr(
        solver, "__dataclass_fields__"
    ):
        changes["root_finder"] = optimistix.Newton(_STAGE_TOLERANCE, _STAGE_TOLERANCE)
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, checked_solver(solver.solver))
    return dataclasses.replace(solver, **changes)


def time_at(system: System, segments: Segments, tau: Scalar) -> Array:
    """The time at pseudo-time `tau`, kept clear of the jumps at the segment's ends.

    The whole segment shrinks. Moving its ends alone would be a kink, which no step resolves.
    """
    xp, elapsed = namespace(system, segments, tau), segments.h * tau
    nudge = system.margin - tau * xp.minimum(segments.h, 2 * system.margin)
    return segments.t + elapsed + (nudge if xp is np else jax.lax.stop_gradient(nudge))


def term_on(system: System, field: Callable[..., Any], segments: Segments) -> diffrax.ODETerm:
    """The term for `field(state, t, h, dose)` on one segment, or on each column of several."""
    powers = [jnp.tensordot(row, segments.dose, axes=1) for row in GAUSS_TO_POWERS]
    field = jax.vmap(field, in_axes=-1, out_axes=-1) if segments.h.ndim else field

    def vector_field(tau: Any, state: Any, _: Any) -> Any:
        dose = powers[0]
        for coefficient in powers[1:]:
            dose = dose * (2 * tau - 1) + coefficient
        return field(state, time_at(system, segments, tau), segments.h, dose)

    return diffrax.ODETerm(vector_field)


def at_rest(system: System, z: Float[Array, "state nodes"]) -> Flow:
    """The flow over segments of no duration."""
    xp, z, zero = namespace(z), z[:, :-1], np.zeros(z.shape[1] - 1)
    stages = len(NODES) if system.is_implicit else 0
    return Flow(
        end=z,
        action=zero,
        inner=xp.broadcast_to(z, (len(GAUSS_NODES), *z.shape)),
        jacobian=xp.broadcast_to(xp.eye(len(z))[..., None], (len(z), *z.shape)),
        end_error=xp.zeros_like(z),
        action_error=zero,
        jacobian_error=zero,
        stages=xp.zeros((stages, *z.shape)),
    )


def advance(
    system: System,
    segments: Segments,
    z: Float[Array, "state nodes"],
    stages: Float[Array, "stages state segments"],
    count: Scalar,
    short: int = 0,
) -> Flow:
    """The flow from each node. Segments from `count` on are padding, which costs a CPU nothing.

    If `count` is either all of them or at most `short`, each case gets a kernel of its own width.
    """
    if not is_traced(z):
        used = Segments(*(a[..., :count] for a in segments)), z[:, : count + 1], stages[..., :count]
        flow = _advance_on_host(system, *used)
        if count == len(segments.h):
            return flow
        return jax.tree.map(lambda *a: np.concatenate(a, -1), flow, at_rest(system, z[:, count:]))
    columns, size = (segments, z[:, :-1], z[:, 1:], stages), len(segments.h)

    def in_blocks(width: int) -> Flow:
        return _in_blocks(
            functools.partial(_advance, system), columns, at_rest(system, z), count, width
        )

    if not is_sequential():
        return _advance(system, *columns)
    if 0 < 2 * short <= size <= _WHOLE * _block(system):
        return jax.lax.cond(
            count > short, lambda: _advance(system, *columns), lambda: in_blocks(short)
        )
    # A short mesh would leave much of its last block empty, and an orbit most of its only one.
    return in_blocks(min(_block(system), size, max(size // 8, _BLOCK // 2)))


def advance_states(
    system: System, segments: Segments, z: Array, stages: Array, count: Scalar
) -> Flow:
    """The same with no Jacobian, which under a trace takes a fifth of the time."""

    def bare(flow: Flow) -> Flow:
        return flow._replace(jacobian=None, jacobian_error=None)

    def step(*columns: Array) -> Flow:
        return bare(_advance(system, *columns))

    if not is_traced(z):
        return bare(advance(system, segments, z, stages, count))
    columns, width = (segments, z[:, :-1], z[:, 1:], stages), _WHOLE * _block(system)
    if not is_sequential() or len(segments.h) <= width:
        return step(*columns)
    return _in_blocks(step, columns, bare(at_rest(system, z)), count, _block(system))


def _in_blocks(
    step: Callable[..., Flow], columns: Any, blank: Flow, count: Scalar, width: int
) -> Flow:
    def fill(index: Scalar, flow: Flow) -> Flow:
        def cut(whole: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(whole, index * width, width, whole.ndim - 1)

        def put(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, index * width, whole.ndim - 1)

        return jax.tree.map(put, flow, step(*jax.tree.map(cut, columns)))

    return jax.lax.fori_loop(0, (count + width - 1) // width, fill, blank)


def _block(system: System) -> int:
    entries = (2 * system.size) ** 2
    return _BLOCK if system.size <= WIDE else min(_WIDE_BLOCK, max(_CACHED // entries, 1))


_compiled, _quickly_compiled = cached_jit(advance), cached_jit(advance, Effort.LIGHT)


def _advance_on_host(system: System, segments: Segments, z: Array, stages: Array) -> Flow:
    """The same for NumPy's arrays, as calls of one program of a fixed width."""
    count, width = len(segments.h), _block(system) * (_BLOCKS if system.size <= WIDE else 1)

    explicit = isinstance(system.solver, diffrax.AbstractERK)
    # A search on short meshes is over before a faster program has made up for its compiling.
    program = (
        _quickly_compiled if explicit and system.size <= WIDE and count <= width else _compiled
    )

    def advanced(at: int) -> Flow:
        nodes = np.arange(at, at + width + 1)
        columns = [np.take(a, nodes[:-1], -1, mode="clip") for a in (*segments, stages)]
        starts, live = np.take(z, nodes, -1, mode="clip"), np.int64(min(count - at, width))
        with on_cpu():
            return on_host(program(system, Segments(*columns[:-1]), starts, columns[-1], live))

    # Implicit steps that overlap can deadlock in the thread pool of LAPACK's batches.
    at_once = count > 2 * width and explicit
    flows = (in_threads if at_once else map)(advanced, range(0, count, width))
    fields = zip(*flows, strict=True)
    return Flow(*(np.concatenate(a, axis=-1)[..., :count] for a in fields))


@jax.jit
def _advance(system: System, segments: Segments, z: Array, following: Array, stages: Array) -> Flow:
    if system.is_implicit:
        return jax.vmap(_radau, (None, -1, -1, -1, -1), -1)(system, segments, z, following, stages)
    if isinstance(system.solver, diffrax.AbstractImplicitSolver):
        # The stages of different segments must not be solved as one system.
        alone = jax.tree.map(lambda a: a[..., None], (segments, z, stages))
        flows = jax.vmap(_variational, (None, -2, -2, -2), -2)(system, *alone)
        return jax.tree.map(lambda a: a[..., 0], flows)
    return _variational(system, segments, z, stages)


def single_step(
    solver: Any, term: diffrax.ODETerm, state: Any, memory: Any = None
) -> tuple[Any, Any, dict[str, Any], Any]:
    """The end, its error estimate, what the dense output needs, and the solver's own state."""
    # Diffrax's implicit solvers need the times as arrays.
    times = jnp.zeros(()), jnp.ones(())
    memory = solver.init(term, *times, state, None) if memory is None else memory
    return solver.step(term, *times, state, None, memory, False)[:4]


def _step(solver: Any, term: diffrax.ODETerm, state: Any, memory: Any = None) -> tuple[Any, ...]:
    """The same, with the state at the Gauss nodes in third place."""
    end, error, dense, memory = single_step(solver, term, state, memory)
    inner = jax.vmap(solver.interpolation_cls(t0=0.0, t1=1.0, **dense).evaluate)(GAUSS_NODES)
    return end, error, inner, memory


def _variational(system: System, segments: Segments, z: Array, stages: Array) -> Flow:
    """The variational equation gives the step's own Jacobian, and traces in half the time."""

    field = term_on(system, system.field_in_parts, segments).vector_field

    def with_tangents(tau: Any, state: Any, _: Any) -> Any:
        velocity, tangent, cost = jax.linearize(
            lambda z: field(tau, z, None), system.parts(state[0]), has_aux=True
        )
        return system.joined(velocity), jax.vmap(tangent, -2, -2)(state[1]), cost

    def along(directions: Float[Array, "state columns"]) -> tuple[Any, ...]:
        tangents = jnp.broadcast_to(directions[..., None], (*directions.shape, z.shape[1]))
        start = z, system.parts(tangents), jnp.zeros_like(segments.h)
        end, error, inner, _ = _step(system.solver, diffrax.ODETerm(with_tangents), start)
        states = end[0], end[2], inner[0], error[0], error[2]
        return states, system.joined(end[1]), system.joined(error[1])

    if is_sequential() and len(z) ** 2 > _CACHED:
        eye = jnp.eye(len(z), len(z) + -len(z) % _COLUMNS).reshape(len(z), -1, _COLUMNS)
        states, *parts = jax.lax.map(along, eye.swapaxes(0, 1))
        states = [a[0] for a in states]
        jacobian, wrong = (jnp.concatenate(a, axis=1)[:, : len(z)] for a in parts)
    else:
        states, jacobian, wrong = along(jnp.eye(len(z)))
    # Products of opposite entries do not depend on the species' scales.
    growth_error = jnp.sqrt(abs(wrong * wrong.swapaxes(0, 1)).sum(axis=(0, 1)))
    end, action, inner, end_error, action_error = states
    return Flow(end, action, inner, jacobian, end_error, action_error, growth_error, stages)


def _radau(system: System, segment: Segments, z: Array, following: Array, stages: Array) -> Flow:
    """One segment by `Radau`, which carries x forwards and p backwards."""
    n, chord = system.size, NODES[:, None] * (following - z)

    def step(z: Array) -> tuple[Array, Any]:
        start, guess = (z[:n], z[n:], jnp.zeros(1)), chord + stages
        results = _step(
            system.solver, term_on(system, system.field_in_thirds, segment), start, guess
        )
        end, error, inner = (jnp.concatenate(parts, axis=-1) for parts in results[:3])
        return end[:-1], (end, error, inner, results[3] - chord)

    jacobian, (end, error, inner, stages) = jax.jacfwd(step, has_aux=True)(z)
    # Off the solution the end's momenta carry the fast mode, amplified. The next node's do not.
    gap = jnp.pad((following - end[:-1])[n:], (n, 1))
    inner += last_slope_weight(GAUSS_NODES)[:, None] * gap
    # The Jacobian's own error would count the fast modes, which need not be resolved. The momenta
    # vanish on an attractor, so near one they are themselves a disturbance.
    momentum = jnp.maximum(abs(z[n:]), abs(following[n:])).max() + _STAGE_TOLERANCE
    growth_error = jnp.where(jnp.isfinite(error).all(), abs(error[n:-1]).max() / momentum, jnp.inf)
    return Flow(
        end[:-1], end[-1], inner[:, :-1], jacobian, error[:-1], error[-1], growth_error, stages
    )
