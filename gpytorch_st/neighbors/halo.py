"""Rows that lie on several ranks in spans of time, and the routes by which neighbours get to each."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from .._ranks import Ranks
from ..graph.conditioning import look_up


def shift(lists: Tensor, offset: int) -> Tensor:
    """Add an offset in place, and keep the padding of -1. It is at the end, and few lists have any."""
    if offset and lists.numel():
        short = (lists[:, -1] < 0).nonzero().squeeze(1)
        kept = lists[short]
        lists.add_(offset)[short] = torch.where(kept < 0, kept, kept + offset)
    return lists


@dataclass(frozen=True, eq=False)
class Route:
    """Some points: those of other ranks, and then this rank's.

    Attributes:
        positions: ``[N]``: where the points are in the order of all ranks' rows.
        own: This rank's points, as rows in the user's order.
        lent: Likewise the points that others need, rank by rank.
        counts: How many points go to each rank, and how many come from each.
    """

    ranks: Ranks
    positions: Tensor
    own: Tensor
    lent: Tensor
    counts: tuple[list[int], list[int]]

    def fetch(self, values: Tensor) -> Tensor:
        """``[N, ...]`` from each rank's ``[n, ...]`` values, differentiably."""
        own = values.index_select(0, self.own)
        if self.ranks.size == 1:
            return own
        return torch.cat([self.ranks.send(values.index_select(0, self.lent), *self.counts), own])


class Timeline:
    """One order of the rows of all ranks, given this rank's ``[n]`` times and the order of its own rows.

    Attributes:
        start: The position of this rank's first row.
        total: The number of all rows.
        spans: Each rank's first and last time.
    """

    def __init__(self, ranks: Ranks, times: Tensor, order: Tensor) -> None:
        self.ranks, self._order = ranks, order
        shares = ranks.collect((len(times), float(times.min()), float(times.max())))
        self._edges = [0, *accumulate(share[0] for share in shares)]
        self.start, self.total = self._edges[ranks.rank], self._edges[-1]
        self.spans = [share[1:] for share in shares]

    def check_spans(self) -> None:
        """Refuse ranks whose times do not follow each other."""
        for rank, ((_, last), (first, _)) in enumerate(pairwise(self.spans)):
            if last >= first:
                raise ValueError(
                    f"The times of rank {rank} end at {last:g}, but those of rank {rank + 1} begin at "
                    f"{first:g}. Give all ranks the very same data, or each a later span than the one "
                    "before; and pass the time to the kernel unchanged."
                )

    def _foreign(self, lists: Tensor) -> Tensor:
        """Where the flattened lists point to other ranks. Few lists do, so those are picked out first."""
        if self.ranks.size == 1 or not lists.numel():
            return self._order[:0]
        stop, outside = self.start + len(self._order), torch.zeros_like(lists[:, 0], dtype=torch.bool)
        if self.start:
            outside |= lists.amin(1) < self.start
        if stop < self.total:
            outside |= lists.amax(1) >= stop
        some = outside.nonzero().squeeze(1)
        part = lists[some]
        row, column = ((part >= 0) & ((part < self.start) | (part >= stop))).nonzero().unbind(1)
        return some[row] * lists.size(1) + column

    def route(self, lists: Tensor, rows: Tensor | None = None) -> tuple[Route, Tensor]:
        """A route to the ``[r, k]`` positions in ``lists``, and the lists renumbered to its points.

        Any ``rows``, which are increasing positions among this rank's own, become the last points.
        The lists that are given may be overwritten.
        """
        lists = lists.contiguous()
        n, rows = len(self._order), self._order[:0] if rows is None else rows
        slots = self._foreign(lists)
        remote, numbers = lists.flatten()[slots].long().unique(return_inverse=True)
        if len(rows) == n:
            members, renumbered = rows, shift(lists, len(remote) - self.start)
        else:
            local = shift(lists, -self.start)
            local.view(-1)[slots] = -1
            used = torch.zeros(n + 1, dtype=torch.bool, device=lists.device)
            used[local] = True
            members = torch.cat([used.index_fill_(0, rows, False)[:n].nonzero().squeeze(1), rows])
            places = torch.arange(len(remote), len(remote) + len(members), device=lists.device)
            renumbered = look_up(torch.empty_like(self._order).scatter_(0, members, places), local)
        renumbered.view(-1)[slots] = numbers.to(renumbered)
        wanted = remote.tensor_split(
            torch.searchsorted(remote, remote.new_tensor(self._edges[1:-1])).tolist()
        )
        lent = self.ranks.exchange(wanted)
        counts = [len(part) for part in lent], [len(part) for part in wanted]
        own, others = self._order[members], self._order[torch.cat(lent) - self.start]
        return Route(self.ranks, torch.cat([remote, members + self.start]), own, others, counts), renumbered
