"""A morning of calls among the services of a web shop."""

from dataclasses import replace

import numpy as np

from .patterns import Communities
from .simulation import Phase, Simulation

MONDAY = 1_704_067_200.0  # 2024-01-01T00:00Z: a whole number of days, so bins of any usual width begin here
OPENING = MONDAY + 8 * 3600
STORY_BINS = 180  # the scenes below are placed on this scale

SERVICES = ("gateway", "search", "cart", "payments", "orders-db", "replica-db")
GATEWAY, SEARCH, CART, PAYMENTS, ORDERS_DB, REPLICA_DB = range(len(SERVICES))
# Rows call columns, in the order of SERVICES.
USUAL_CALLS = (
    (0, 5, 4, 1, 0, 0),
    (0, 3, 0, 0, 0, 7),
    (0, 0, 0, 5, 5, 0),
    (0, 0, 0, 2, 8, 0),
    (0, 0, 0, 0, 6, 4),
    (0, 0, 0, 0, 0, 1),
)


def shop(*, nodes: int = 96, bins: int = STORY_BINS, events_per_bin: float = 2400, seed: int = 0) -> Simulation:
    """Services of a web shop: a database fails over and recovers, traffic surges, and a bad release forms a ring."""
    usual = Communities.random(nodes, len(SERVICES), affinity=0.92, skew=0.3, seed=seed).with_partners(USUAL_CALLS)
    calls = np.array(USUAL_CALLS)
    calls[[CART, PAYMENTS], REPLICA_DB] = calls[[CART, PAYMENTS], ORDERS_DB]
    calls[[CART, PAYMENTS], ORDERS_DB] = 0
    failover = usual.with_partners(calls)
    released = np.concatenate([np.flatnonzero(usual.group == service)[:4] for service in (SEARCH, PAYMENTS)])
    retry_loop = usual.with_ring(released, share=0.6)
    scenes = [
        Phase(0, usual),
        Phase(45, failover, 1.0, "cart and payments fail over from orders-db to replica-db"),
        Phase(75, usual, 1.0, "orders-db is back"),
        Phase(110, usual, 2.5, "a sale begins: 2.5 times the traffic, on the same paths"),
        Phase(145, retry_loop, 2.5, f"a bad release: {len(released)} search and payments pods call each other"),
    ]
    phases = [replace(scene, start=scene.start * bins // STORY_BINS) for scene in scenes]
    names = [f"{SERVICES[service]}-{node // len(SERVICES) + 1:02}" for node, service in enumerate(usual.group)]
    steady = Simulation(phases, bins, events_per_bin, 60.0, OPENING, names=names, seed=seed)
    return replace(steady, burstiness=0.3, activity_noise=0.1, volume_noise=0.04)
