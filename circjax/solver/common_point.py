"""Data whose rows all share a point, for which a single peak has no finite maximum."""

from __future__ import annotations

import numpy as np

from circjax.likelihood.rows import Rows
from circjax.numerics.angles import TAU, signed, split_turns, tie_tolerance, wrap
from circjax.numerics.arrays import Booleans, Floats, namespace, repeat_while, take


def common_point(rows: Rows) -> Floats:
    """A point of every closed arc and exact value, and of every window; NaN if there is none.

    The likelihood then rises for ever with the concentration. Its gradient vanishes on the way, so the optimiser alone
    could take some other place for a maximum. The rows lie along the last axis.
    """
    if namespace(rows.start, rows.width, rows.weights) is not np or rows.start.ndim < 2:
        return _common_point(rows)
    # Two exact values that differ settle it, which on the host spares nearly every data set the search.
    is_exact = np.asarray(rows.directed & (rows.width == 0))
    first = np.take_along_axis(rows.start, is_exact.argmax(axis=-1, keepdims=True), -1)
    last = np.take_along_axis(rows.start[..., ::-1], is_exact[..., ::-1].argmax(axis=-1, keepdims=True), -1)
    is_open = ~is_exact.any(axis=-1) | (abs(signed(first - last))[..., 0] < 4 * tie_tolerance(first))
    point = np.full(is_open.shape, np.nan)
    if is_open.any():
        point[is_open] = _common_point(take(rows, is_open))
    return point


def _common_point(rows: Rows) -> Floats:
    xp = namespace(rows.start, rows.width, rows.weights)
    turns, rest = split_turns(rows.width)
    exact = xp.any(rows.directed & (rows.width == 0), axis=-1, keepdims=True)
    # An arc longer than a turn costs a bounded amount outside its remainder, which an exact value's density outweighs.
    binding = rows.directed & ((turns == 0) | ((rest > 0) & ~exact))
    start = rows.start
    width = xp.where(binding, rest, TAU)
    if rows.window is not None:
        window_start, window_width = (xp.broadcast_to(end, start.shape) for end in rows.window)
        start = xp.concatenate([start, window_start], axis=-1)
        width = xp.concatenate([width, xp.where(rows.directed, window_width, TAU)], axis=-1)
    shortest = xp.argmin(width, axis=-1, keepdims=True)
    origin, reach = (xp.take_along_axis(part, shortest, -1)[..., 0] for part in (start, width))
    tie = tie_tolerance(start)

    def jump(state: tuple[Floats, Booleans]) -> tuple[Floats, Booleans]:
        """Go along the shortest arc, past the farthest end of the gaps that hold the place reached."""
        into_arc = wrap(origin[..., None] + state[0][..., None] - start + tie)
        step = xp.max(xp.where(into_arc > width + 2 * tie, TAU - into_arc + tie, 0.0), axis=-1)
        return state[0] + step, (step > 0) & (state[0] + step <= reach + tie)

    state = xp.zeros_like(reach), xp.ones(reach.shape, bool)
    place = repeat_while(lambda state: xp.any(state[1]), jump, state, xp is not np)[0]
    room = xp.min(xp.where(width < TAU, width - wrap(origin[..., None] + place[..., None] - start + tie), TAU), axis=-1)
    return xp.where((place <= reach + tie) & (reach < TAU), origin + place + xp.maximum(room, 0.0) / 2, xp.nan)
