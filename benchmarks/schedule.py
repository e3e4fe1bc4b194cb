"""Replay a job's task graphs on any number of workers (a discrete-event simulation).

As in Dask, one scheduler handles each task in turn, tasks go in the order of their priority to the
idle worker that holds most of their input, and workers fetch the rest from each other.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple


class Node(NamedTuple):
    name: str
    needs: tuple[Hashable, ...]
    seconds: float
    nbytes: float  # of its result
    priority: int = 0


class Stage(NamedTuple):
    """One graph. No worker has anything to do until it is submitted."""

    name: str
    nodes: dict[Hashable, Node]
    serial_seconds: float  # to get ready for it on the client, and to submit it
    client_bytes: float  # sent and received


class Machines(NamedTuple):
    workers: int
    task_seconds: float  # of the scheduler
    bytes_per_second: float = 1.25e9  # of each machine's link


def stage_seconds(stage: Stage, machines: Machines) -> float:
    nodes, users, rate = stage.nodes, defaultdict(list), machines.bytes_per_second
    for key, node in nodes.items():
        for need in node.needs:
            users[need].append(key)
    missing = {key: len(node.needs) for key, node in nodes.items()}
    ready = [(node.priority, key) for key, node in nodes.items() if not node.needs]
    heapq.heapify(ready)
    holders: dict[Hashable, set[int]] = defaultdict(set)
    idle, running = set(range(machines.workers)), []
    now = scheduler_free = 0.0
    while ready or running:
        while ready and idle:
            priority, key = heapq.heappop(ready)
            needs = sorted(nodes[key].needs, key=lambda need: -nodes[need].nbytes)
            near = (min(both) for need in needs if (both := holders[need] & idle))
            idle.remove(worker := next(near, next(iter(idle))))
            fetching = 0.0
            for need in (need for need in needs if worker not in holders[need]):
                # What many want spreads from each holder to the next, in rounds.
                rounds = math.log2(min(len(users[need]), machines.workers) + 1)
                fetching += rounds * nodes[need].nbytes / rate
                holders[need].add(worker)
            scheduler_free = max(scheduler_free, now) + machines.task_seconds
            ends = scheduler_free + fetching + nodes[key].seconds
            heapq.heappush(running, (ends, priority, key, worker))
        now, _, key, worker = heapq.heappop(running)
        idle.add(worker)
        holders[key].add(worker)
        for user in users[key]:
            missing[user] -= 1
            if not missing[user]:
                heapq.heappush(ready, (nodes[user].priority, user))
    # The client's bytes pass through the scheduler, so they cross two links.
    return stage.serial_seconds + 2 * stage.client_bytes / rate + now


def work_seconds(stage: Stage) -> float:
    return sum(node.seconds for node in stage.nodes.values())
