"""A customer who hangs on another service transformer than the recorded one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
import torch
from torch.nn.functional import pad

from physgl_torch.estimation.hypotheses.hypothesis import Evidence, Hypothesis
from physgl_torch.estimation.hypotheses.regression import unexplained, windows
from physgl_torch.estimation.hypotheses.services import Services
from physgl_torch.estimation.problem import Problem
from physgl_torch.estimation.sampling import some_steps
from physgl_torch.feeder.wiring import part_name, reconnections
from physgl_torch.flow.device import tensor
from physgl_torch.results.findings import Claim

_STEPS = 384
_BETTER = 0.7  # another transformer must leave at most this share of the recorded one's unexplained variance
_EVIDENCE = 25.0  # and this log-likelihood ratio
_AT_ONCE = 128  # customers


_services = lru_cache(maxsize=1)(Services)


@dataclass(frozen=True)
class Pairing(Hypothesis):
    """Load number `subject` is fed by service transformer number `unit`."""

    unit: int

    rewires, dated, odds = True, True, 6.0

    @classmethod
    def screen(cls, evidence: Evidence) -> list[list[Self]]:
        """Whose secondary a meter follows, but for its own drop and the error that its peers there show."""
        batch, device = evidence.batch, evidence.batch.device
        feeder, problem = batch.problems[0].recorded.feeder, batch.problems[0]
        # Before the first fit, the trunk's errors may make another transformer look nearer.
        if not batch.context.faults.wiring or len(feeder.transformers) < 2 or evidence.is_first:
            return [[] for _ in batch.problems]
        services, some = _services(feeder), some_steps(len(evidence.sample.chunk.steps), _STEPS)
        unit, steps = services.unit.copy(), evidence.sample.chunk.steps[some]
        for each in problem.wiring:
            if isinstance(each, cls):
                unit[each.subject] = each.unit
        residual, modelled, p, q = (each[..., tensor(some, device)] for each in evidence.series.values())
        first = np.unique(problem.meter_load, return_index=True)[1]
        meters = first[services.movable[problem.meter_load[first]]]

        ends = tensor(np.array([(nodes[0], nodes[1] if len(nodes) > 1 else -1) for nodes in services.nodes]), device)
        volts = (pad(point.state.node_volts(), (0, 0, 0, 1)) for point in evidence.linear.points(batch.inputs(steps)))
        secondary = torch.cat([(each[:, ends[:, 0]] - each[:, ends[:, 1]]).abs().log() for each in volts], -1)
        member = tensor(unit[problem.meter_load] % (len(ends) + 1), device)  # one more, for those on none
        read, source = residual.isfinite().to(p.dtype), evidence.source(steps)[:, None]
        error = (residual - residual.nanmean(2, keepdim=True)).nan_to_num()
        totals = p.new_zeros(len(p), len(ends) + 1, p.shape[2])
        errors, counts, served = (totals.index_add(1, member, each) for each in (error, read, p))
        found: list[list[Self]] = [[] for _ in batch.problems]
        for part in np.array_split(meters, max(len(meters) // _AT_ONCE, 1)) if len(meters) else ():
            loads, at = problem.meter_load[part], tensor(part, device)
            candidates = services.candidates[services.unit[loads]]
            units, is_own = tensor(candidates, device), tensor(candidates == unit[loads, None], device)[..., None]
            peers = (errors[:, units] - is_own * error[:, at, None]) / (
                counts[:, units] - is_own * read[:, at, None]
            ).clamp(min=1)
            # Where it hangs now, the model has its drop and that of the secondary, which it shares with its peers.
            target = torch.where(
                is_own, residual[:, at, None], (residual + modelled)[:, at, None] - secondary[:, units]
            )
            own = (each[:, at, None].expand_as(peers) for each in (p, q))
            design = torch.cat(
                [torch.stack([*own, peers, served[:, units]], -1), source.expand(-1, *peers.shape[1:3], -1, -1)], -1
            )
            chosen = torch.zeros_like(peers[:, :, 0, 0], dtype=torch.long)
            spans = windows(len(steps))
            for number, (window, left) in enumerate(
                zip(spans, unexplained(design, target[..., None], spans), strict=True)
            ):
                ratio, best = (left[..., 0] / left[..., :1, 0]).nan_to_num(1.0).min(2)
                freedom = read[:, at, window].sum(2) - 2 * design.shape[-1]
                clear = (ratio < _BETTER ** (2 if number else 1)) & (-freedom / 2 * ratio.log() > _EVIDENCE)
                chosen = torch.where(chosen > 0, chosen, best * clear)
            for run, k in chosen.nonzero().tolist():
                found[run].append(cls(int(loads[k]), int(candidates[k, int(chosen[run, k])])))
        return found

    @classmethod
    def apply(cls, problem: Problem, chosen: Sequence[Self]) -> Problem:
        """Its service line, or else the load itself, starts at the other secondary."""
        feeder, services = problem.feeder, _services(problem.recorded.feeder)
        lines, loads, meter_nodes = list(feeder.lines), list(feeder.loads), feeder.meter_nodes.copy()
        for each in chosen:
            load, number = each.subject, np.append(np.arange(len(feeder.node_bus)), -1)
            number[np.flatnonzero(feeder.node_bus == services.start[load])] = services.nodes[each.unit]
            if (line := services.line[load]) >= 0:
                lines[line] = replace(lines[line], nodes=number[lines[line].nodes])
            else:
                loads[load] = replace(loads[load], ports=number[loads[load].ports])
                meter_nodes[problem.meter_load == load] = number[meter_nodes[problem.meter_load == load]]
        return replace(problem, feeder=replace(feeder, lines=tuple(lines), loads=tuple(loads), meter_nodes=meter_nodes))

    def part(self, problem: Problem) -> int:
        """Its transformer among `feeder.parts`."""
        return int(_services(problem.recorded.feeder).parts[self.unit])

    def meters(self, problem: Problem) -> np.ndarray:
        """Its own."""
        return np.flatnonzero(problem.meter_load == self.subject)

    def spoilt(self, problem: Problem) -> tuple[np.ndarray, np.ndarray] | None:
        """Its load moves the meters of both transformers."""
        if (own := super().spoilt(problem)) is None:
            return None
        unit = _services(problem.recorded.feeder).unit
        return own[0], np.flatnonzero(np.isin(unit[problem.meter_load], (self.unit, unit[self.subject])))

    def claims(self, problem: Problem) -> list[Claim]:
        """Of its service line, or else of the load."""
        feeder = problem.recorded.feeder
        services, name = _services(feeder), feeder.loads[self.subject].name
        element = part_name(feeder, services.line[self.subject]) if services.line[self.subject] >= 0 else f"load.{name}"
        was, now = (f"transformer.{feeder.transformers[k].name}" for k in (services.unit[self.subject], self.unit))
        return [Claim("pairing", element, was, now, f"Trace the service of {name}, and correct the record.")]

    def commands(self, problem: Problem) -> list[str]:
        """One edit."""
        return reconnections(problem.recorded.feeder, self.apply(problem.recorded, [self]).feeder)
