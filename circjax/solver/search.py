"""The search for the highest maximum, in rounds of starts.

Every route follows this one search. Given NumPy arrays it runs on the host, with a leading axis over data sets, and
gathers the unfinished ones into a smaller batch before each round. Given JAX arrays it is a loop for one data set that
can be compiled and put under `vmap`, and makes the same starts one at a time.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from circjax.effects.setting import Setting
from circjax.likelihood.series import promised_error
from circjax.likelihood.structure import Structure
from circjax.numerics.angles import signed
from circjax.numerics.arrays import Booleans, Floats, Integers, namespace, put, select, take, writable
from circjax.optimiser.loop import NEWTON_STEPS, tolerance
from circjax.solver.diagnose import DataSummary, Diagnosis, diagnose
from circjax.solver.estimate import Estimate, estimate_from
from circjax.solver.local import NEWTON, Job, Method, Optimum
from circjax.solver.smoothing_rounds import MOST_ROUNDS, History, is_smoothed, next_run, rough_decrement
from circjax.solver.starts.nearby import Best
from circjax.solver.status import Status
from circjax.solver.stopping import StartLimits, end_of_round, has_had_enough
from circjax.solver.tally import Tally, log_likelihood_of, merit_of

S = TypeVar("S")

# A run is started again from where it stopped at most this often.
_MOST_ATTEMPTS = 9
# A run that is still crawling after this many steps in all is left as it is.
_MOST_STEPS = 5 * NEWTON_STEPS
# A run that outgrew its Fourier series this far below the best is not worth finishing.
_HOPELESS = 3.0
# A ridge is allowed to bend this sharply, as one does that runs far out along a log scale. That lends the Hessian at
# most about the second number as an eigenvalue.
_RIDGE_BEND, _NEARLY_SINGULAR = 1e4, 1e-3
# Starts this close on every link's scale reach the same maximum. Only informed ones, which are few, come so close.
_ALIKE, _MOST_COMPARED = 0.02, 4


class Subject(NamedTuple):
    """The data sets that are being searched."""

    number: Integers
    summary: DataSummary


Optimiser = Callable[[Any, Job, Any, Optimum], Optimum]
"""From the data sets' numbers, some jobs, which of them to run, and the results so far; to the new results."""
Supply = Callable[[Subject, Any, Best], tuple[Floats, Booleans]]
"""From the data sets, the numbers of some starts and the best maximum so far; to the starts, of shape
(..., starts, free parameters), and whether each is independent of that maximum."""


class Progress(NamedTuple):
    """The state of the search of a data set."""

    best: Optimum
    diagnosis: Diagnosis
    tally: Tally
    reference: Best
    """The best maximum at the end of the last round, from which some kinds of start are made."""
    is_done: Booleans


class Attempts(NamedTuple):
    """The runs of one round, along the last of the leading axes."""

    jobs: Job
    optima: Optimum
    diagnosis: Diagnosis
    merit: Floats
    is_pending: Booleans
    made: Integers
    """How many times the optimiser has been called."""


class _Smoothed(NamedTuple):
    """A data set's best maximum while its smoothing parameters are being chosen."""

    best: Optimum
    diagnosis: Diagnosis
    history: History
    is_done: Booleans
    made: Integers
    regular: tuple[Optimum, Diagnosis]
    """The maximum at the first smoothing parameters."""


def _until_finished(
    is_unfinished: Callable[[S], Any], step: Callable[[S, Subject], S], state: S, subject: Subject
) -> S:
    """Repeat a step for each data set that needs it."""
    if namespace(subject.summary.weight) is not np:
        return jax.lax.while_loop(is_unfinished, lambda state: step(state, subject), state)
    while len(sets := np.flatnonzero(is_unfinished(state))):
        if len(sets) == len(subject.number):
            state = step(state, subject)
            continue
        state = writable(state)
        put(state, sets, step(take(state, sets), take(subject, sets)))
    return state


def _first_alike(structure: Structure, starts: Floats) -> np.ndarray | None:
    """For each of a mixture's few starts on the host, the first that is all but the same. Its run serves for both."""
    if not (isinstance(starts, np.ndarray) and structure.weights and 1 < starts.shape[-2] <= _MOST_COMPARED):
        return None
    relabelling = structure.relabelling(starts)
    labelled = starts if relabelling is None else relabelling(starts)
    is_alike = np.ones(starts.shape[:-1] + starts.shape[-2:-1], bool)
    for j, p in enumerate(structure.free):
        linked = p.link(labelled[..., j]) * structure.scales.get(p.name, 1.0)
        gap = linked[..., None] - linked[..., None, :]
        is_alike &= abs(signed(gap) if p.is_angle else gap) < _ALIKE
    firsts = (is_alike | np.eye(starts.shape[-2], dtype=bool)).argmax(axis=-1)
    return np.where(np.take_along_axis(firsts, firsts, -1) == firsts, firsts, np.arange(starts.shape[-2]))


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """For one model, with some way to run the optimiser."""

    structure: Structure
    optimise: Optimiser
    method: Method = NEWTON
    on_runs: Callable[[Attempts], None] = lambda runs: None
    """It is shown the runs of each round."""

    def begin(self, subject: Subject) -> Progress:
        weight = subject.summary.weight
        blank = Optimum.blank(self.structure, weight)
        not_done = namespace(weight).zeros(weight.shape, bool)
        return Progress(blank, Diagnosis.blank(blank), Tally.empty(weight), Best(blank.values, blank.factor), not_done)

    def _attempt(self, attempts: Attempts, subject: Subject) -> Attempts:
        """Make the pending runs, and decide which must go on from where they stopped."""
        jobs = attempts.jobs
        xp = namespace(attempts.merit)
        summary = take(subject.summary, (slice(None),) * subject.summary.weight.ndim + (None,))
        optima = self.optimise(subject.number, jobs, attempts.is_pending, attempts.optima)
        was_cut_short = (optima.steps >= NEWTON_STEPS) & (optima.decrement >= tolerance(optima.loss.dtype))
        was_cut_short = was_cut_short & (not self.structure.is_roughly_integrated)
        optima = optima._replace(steps=optima.steps + attempts.is_pending * attempts.optima.steps)
        diagnosis = diagnose(self.structure, optima, summary)
        merit = merit_of(self.structure, optima, diagnosis, summary.weight)

        def best_among(is_counted: Booleans) -> Floats:
            return xp.maximum(jobs.to_beat, xp.where(is_counted, merit, -np.inf).max(axis=-1, keepdims=True))

        # Exact integrals take over every run whose Fourier series is in doubt, if it could still win.
        is_precise = jobs.is_exact | (optima.error_bound <= promised_error(summary.weight))
        at_most = merit + xp.where(xp.isfinite(optima.error_bound), optima.error_bound + 0.02, _HOPELESS)
        needs_exact = ~is_precise & ~(xp.isfinite(merit) & (at_most < best_among(is_precise)))

        # A run that leads but is unfinished goes on. It may yet collapse, or on a slowly rising ridge pass for a
        # maximum. It gets new coordinates, as it may have stalled only at the far end of its old ones.
        is_unfinished = was_cut_short | (diagnosis.status == int(Status.MAX_STEPS))
        can_go_on = (optima.steps < _MOST_STEPS) & (self.method == NEWTON)
        if jobs.setting is not None:
            can_go_on = can_go_on & ~(optima.decrement < jobs.setting.enough)
        is_pending = needs_exact | (is_unfinished & can_go_on & (merit > best_among(~is_unfinished)))

        # Beside a curved ridge, the gradient that is left lends the Hessian an eigenvalue in proportion. The last
        # Newton step removes that gradient, and then shows whether the maximum is a single point.
        may_be_a_ridge = optima.lowest < xp.minimum(_RIDGE_BEND * xp.abs(optima.decrement) ** 0.5, _NEARLY_SINGULAR)
        needs_last_step = may_be_a_ridge & (diagnosis.status == int(Status.CONVERGED))
        is_pending = is_pending | needs_last_step

        reached = optima.values + xp.where(needs_last_step[..., None], optima.last_step, 0.0)
        start = xp.where(xp.isfinite(optima.loss)[..., None], reached, jobs.start)
        setting = jobs.setting
        if setting is not None and optima.quadratic is not None:
            effects = optima.x[..., optima.factor.shape[-1] :]
            effects = xp.where(needs_last_step[..., None], optima.quadratic.effects, effects)
            setting = setting._replace(effects=xp.where(xp.isfinite(optima.loss)[..., None], effects, setting.effects))
        jobs = Job(start, jobs.to_beat, setting, jobs.is_exact | needs_exact)
        is_pending = is_pending & (attempts.made + 1 < _MOST_ATTEMPTS)[..., None]
        return Attempts(jobs, optima, diagnosis, merit, is_pending, attempts.made + 1)

    def _finished(self, subject: Subject, jobs: Job, is_wanted: Booleans) -> Attempts:
        xp = namespace(jobs.to_beat)
        zeros = xp.zeros_like(jobs.to_beat)
        blank = Optimum.blank(self.structure, zeros)
        first = Attempts(jobs, blank, Diagnosis.blank(blank), zeros, is_wanted, xp.zeros(zeros.shape[:-1], int))
        return _until_finished(lambda attempts: attempts.is_pending.any(axis=-1), self._attempt, first, subject)

    def runs(self, subject: Subject, starts: Floats, to_beat: Floats) -> Attempts:
        """A finished run from each of the `starts`, of shape (..., starts, free parameters)."""
        weight = subject.summary.weight
        xp = namespace(subject.summary.weight)
        zeros = xp.zeros(starts.shape[:-1], weight.dtype)
        no = xp.zeros(starts.shape[:-1], bool)
        setting = Setting.first(self.structure, zeros + weight[..., None])
        if setting is not None and (effects := subject.summary.first_effects) is not None:
            setting = setting._replace(effects=zeros[..., None] + effects[..., None, :])
        if setting is not None and self.structure.has_free_shape and is_smoothed(self.structure):  # it has no rivals
            setting = setting._replace(enough=zeros + rough_decrement(self.structure, weight)[..., None])
        jobs = Job(starts, zeros + to_beat[..., None], setting, no)
        twins = _first_alike(self.structure, starts)
        is_distinct = ~no if twins is None else twins == np.arange(starts.shape[-2])
        runs = self._finished(subject, jobs, is_distinct)
        if twins is None or is_distinct.all():
            return runs
        optima, diagnosis, merit = take(runs[1:4], (np.arange(len(twins))[:, None], twins))
        return runs._replace(optima=optima, diagnosis=diagnosis, merit=merit)

    def with_starts(self, progress: Progress, subject: Subject, starts: Floats, is_independent: Booleans) -> Progress:
        """The search after a run from each of these starts."""
        weight = subject.summary.weight
        xp = namespace(subject.summary.weight)
        runs = self.runs(subject, starts, progress.tally.merit)
        self.on_runs(runs)
        winner = xp.argmax(runs.merit, axis=-1)
        latest = take((runs.optima, runs.diagnosis), (np.arange(len(winner)), winner) if winner.ndim else winner)
        wins = (runs.merit.max(axis=-1) > progress.tally.merit) | (progress.tally.made == 0)
        best, diagnosis = select(wins, latest, (progress.best, progress.diagnosis))
        loglik = log_likelihood_of(runs.optima, weight[..., None])
        tally = progress.tally.with_runs(loglik, runs.merit, runs.diagnosis, is_independent, weight)
        return progress._replace(best=best, diagnosis=diagnosis, tally=tally)

    def in_rounds(
        self,
        subject: Subject,
        supply: Supply,
        informed: int,
        limits: StartLimits,
        so_far: Progress | None = None,
        pause_at: float = np.inf,
    ) -> Progress:
        """Rounds of starts until each data set has had enough. The first round holds the `informed` ones.

        A search pauses after the round that reaches `pause_at` starts, and can go on from what it had `so_far`.
        """
        xp = namespace(subject.summary.weight)

        def step(progress: Progress, subject: Subject) -> Progress:
            made = progress.tally.made
            end = end_of_round(made, informed)
            numbers = np.arange(int(made[0]), int(end[0])) if xp is np else made[None]
            progress = self.with_starts(progress, subject, *supply(subject, numbers, progress.reference))

            best = progress.best
            tally = progress.tally
            weight = subject.summary.weight
            is_at_end = tally.made == end
            reference = Best(best.values, best.factor / weight[..., None, None] ** 0.5)
            is_enough = has_had_enough(self.structure, subject.summary, best, tally)
            is_enough = (is_enough & (tally.made >= limits.fewest)) | (tally.made >= limits.most)
            return progress._replace(
                reference=select(is_at_end, reference, progress.reference),
                is_done=(is_at_end & is_enough) | xp.isnan(weight),
            )

        def goes_on(progress: Progress) -> Booleans:
            return ~progress.is_done & (progress.tally.made < pause_at)

        return _until_finished(goes_on, step, self.begin(subject) if so_far is None else so_far, subject)

    def smoothed(self, progress: Progress, subject: Subject) -> Progress:
        """The search compares maxima at the first smoothing parameters. Here its winner gets those that suit it."""
        structure = self.structure
        xp = namespace(subject.summary.weight)
        if not is_smoothed(structure):
            return progress

        def can_go_on(best: Optimum) -> Booleans:
            return ~best.diverged & xp.isfinite(best.loss + best.error_bound)

        def step(state: _Smoothed, subject: Subject) -> _Smoothed:
            weight = subject.summary.weight
            start, setting, history, is_last = next_run(structure, state.best, weight, state.history)
            job = Job(start, xp.full_like(weight, -np.inf), setting, state.best.error_bound == 0)
            if structure.has_effects and (relabelling := structure.relabelling(start)) is not None:
                # Components that are out of order start again in order, as their effects could not follow them later.
                is_moved = (relabelling.source != np.arange(start.shape[-1])).any(axis=-1) & (state.made == 0)
                afresh = job._replace(start=relabelling(start), setting=Setting.first(structure, weight))
                job = select(is_moved, afresh, job)
                is_last = is_last & ~is_moved
            one_run = (slice(None),) * weight.ndim + (None,)
            runs = self._finished(subject, take(job, one_run), xp.ones((*weight.shape, 1), bool))
            best, diagnosis = take((runs.optima, runs.diagnosis), (*one_run[:-1], 0))
            is_done = is_last | ~can_go_on(best)
            if structure.has_effects:  # the strengths stop short of any that leave no finite maximum
                has_run_off = diagnosis.status == int(Status.NO_FINITE_MAXIMUM)
                has_run_off = has_run_off & (state.diagnosis.status != int(Status.NO_FINITE_MAXIMUM))
                best, diagnosis = select(has_run_off, state.regular, (best, diagnosis))
                is_done = is_done | has_run_off
            return _Smoothed(best, diagnosis, history, is_done, state.made + 1, state.regular)

        best = progress.best
        state = _Smoothed(
            best, progress.diagnosis, History.none(best), ~can_go_on(best), 0 * best.steps, (best, progress.diagnosis)
        )
        state = _until_finished(lambda state: ~state.is_done & (state.made < MOST_ROUNDS), step, state, subject)
        status = xp.where(state.is_done, state.diagnosis.status, int(Status.MAX_STEPS))
        return progress._replace(best=state.best, diagnosis=state.diagnosis._replace(status=status))

    def estimate(self, progress: Progress, subject: Subject) -> Estimate:
        return estimate_from(self.structure, progress.best, progress.diagnosis, progress.tally, subject.summary)
