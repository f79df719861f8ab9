"""What the head supplies beyond the model goes to the loads with no meter, each by how unsure that is."""

from dataclasses import replace

import numpy as np
import torch

from physgl_torch.estimation.chunks import time_slices
from physgl_torch.estimation.measurements.head import modelled_head_kva
from physgl_torch.estimation.problem import LEAST_STEPS, Head, Problem
from physgl_torch.feeder.upstream import head_shares
from physgl_torch.flow.model import PowerFlowGNN
from physgl_torch.flow.network_transition import ROUGH

_HEAD_ERROR = 0.01  # of the instruments at the head, as a share of the mean power
_TAN_PHI = 0.2  # the most that the mean tan φ of the guesses is taken to be off
_MOST_TAN_PHI = 0.5  # that the head may add to the guesses for meters with no Q
_UNEQUAL = 2.0  # times the variance between the phases that the guesses explain: from here on, they are its lesser part
_PASSES = 2  # the second is for the losses that the first has changed
_SEEN = 1e-3  # the least share of a phase in those loads, below which the head says nothing of them


def _shares(problem: Problem) -> np.ndarray:
    """(phases or 1, loads)."""
    assert problem.head is not None
    shares = head_shares(problem.feeder)
    return shares if problem.head.kva.shape[1] == 3 else shares.sum(0, keepdims=True)


def head_gain(problem: Problem, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """K (loads, phases) and A (phases, loads): the head sees A of a change in these loads, and K would undo that."""
    if problem.head is None:
        return np.zeros((len(loads), 0), complex), np.zeros((0, len(loads)), complex)
    shares, size = _shares(problem), np.abs([load.kw for load in problem.feeder.loads])
    spread = (size * np.median(size[loads]))[loads, None] * shares[:, loads].conj().T
    return spread @ np.linalg.pinv(shares[:, loads] @ spread, rtol=_SEEN**2, hermitian=True), shares[:, loads]


def with_head(problem: Problem, head: Head) -> Problem:
    """With the head's power by phase; or as a total, if polyphase loads cause most of what differs between its phases.

    No meter says how those share their power at a step. If the guesses took a part of it, the model's currents would
    follow its own errors, and that passes for a higher reactance of the trunk.
    """
    problem = replace(problem, head=head)
    at = np.flatnonzero(problem.follows[1:] & np.isfinite(np.diff(head.kva.real.sum(1))))
    if head.kva.shape[1] == 1 or not problem.unmetered_loads or len(at) < LEAST_STEPS:
        return problem
    shares, unmetered = _shares(problem), problem.unmetered
    if not ((np.abs(shares) > 1 / 6).sum(0) == 3).any():
        return problem
    excess = head.kva.real - problem.p_kw @ shares.real.T + problem.q_kvar @ shares.imag.T
    size = np.abs([load.kw for load in problem.feeder.loads])[unmetered]
    seen = np.cov((excess[at + 1] - excess[at]).T)
    expected = (size * shares.real[:, unmetered]) @ shares.real[:, unmetered].T
    # The variance between the phases is the trace less a third of the sum. The total's gives the guesses their scale.
    seen_between, expected_between = (3 * each.trace() - each.sum() for each in (seen, expected))
    if seen_between * expected.sum() <= _UNEQUAL * expected_between * seen.sum():
        return problem
    return replace(problem, head=replace(head, kva=head.kva.sum(1, keepdims=True)))


def head_gives_power_factor(problem: Problem) -> bool:
    """Whether the head's Q is read, and most of the power is that of customers whose meters give no Q."""
    if problem.head is None or not problem.loads_without_q:
        return False
    size = np.abs(problem.p_kw).mean(0)
    read = np.isfinite(problem.head.kva.imag).all(1).sum()
    return bool(read >= LEAST_STEPS and size[list(problem.loads_without_q)].sum() >= size.sum() / 2)


def _with_common_power_factor(problem: Problem, device: torch.device | str) -> Problem:
    """The head's Q gives the mean tan φ of the customers whose meters give no Q."""
    assert problem.head is not None
    loads, model = list(problem.loads_without_q), PowerFlowGNN(problem.feeder, ROUGH)
    excess = (problem.head.kva.sum(1) - modelled_head_kva(problem, model.to(device)).sum(1)).imag
    read, p_kw = np.isfinite(excess), problem.p_kw[:, loads].sum(1)
    q_kvar = problem.q_kvar.copy()
    q_kvar[:, loads] += (
        np.polyfit(p_kw[read], excess[read], 1)[0].clip(-_MOST_TAN_PHI, _MOST_TAN_PHI) * problem.p_kw[:, loads]
    )
    return replace(problem, q_kvar=q_kvar, base=problem.recorded)


def balanced(problem: Problem, device: torch.device | str) -> Problem:
    """The problem with guesses that agree with the head, by one Kalman update at each step.

    A load is a sum of like customers, so the variance of a guess grows in proportion to its size. The gaps of
    metered loads add to the doubt but get no share: what they got wrongly would weigh as a reading.
    """
    if head_gives_power_factor(problem):
        problem = _with_common_power_factor(problem, device)
    if problem.head is None or not problem.unmetered_loads:
        return problem
    head, shares = problem.head, _shares(problem)
    model = PowerFlowGNN(problem.feeder, ROUGH).to(device)
    size = np.hypot(problem.p_kw, problem.q_kvar).mean(0)
    variance = size * np.median(size[problem.unmetered])
    outer = (variance * shares[:, None] * shares.conj()).reshape(-1, len(size)).T
    unsure = np.concatenate([head.guessed[some] @ outer for some in time_slices(*head.guessed.shape)])
    unsure = unsure.reshape(len(unsure), len(shares), -1)
    p_kw, q_kvar = problem.p_kw.copy(), problem.q_kvar.copy()
    problem, noise, spent = (
        replace(problem, p_kw=p_kw, q_kvar=q_kvar, base=problem.recorded),
        None,
        np.zeros_like(head.kva),
    )
    steady = np.abs(shares[:, problem.unmetered]) @ size[problem.unmetered]
    surplus = 0
    for _ in range(_PASSES):
        modelled = modelled_head_kva(problem, model)
        excess = head.kva - (modelled if len(shares) == 3 else modelled.sum(1, keepdims=True))
        excess = np.nan_to_num(excess.real) + 1j * np.nan_to_num(excess.imag)
        if noise is None:
            # More than the loads with no meter can draw is something else's, such as a dead capacitor's.
            mean = excess.mean(0)
            surplus = mean - mean.real.clip(-steady, None) - 1j * mean.imag.clip(-_TAN_PHI * steady, _TAN_PHI * steady)
            noise = np.square(_HEAD_ERROR * np.abs(modelled).mean(0).reshape(len(shares), -1).sum(1))
            noise = np.diag(noise + 1e-12)
        more = np.linalg.solve(unsure + noise, (excess - surplus - spent @ noise)[..., None])[..., 0]
        spent += more
        for some in time_slices(*p_kw.shape):
            change = more[some] @ (shares.conj() * variance) * problem.unmetered
            p_kw[some] += change.real
            q_kvar[some] += change.imag
    return problem
