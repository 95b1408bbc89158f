"""Curves, triggers and relays by plain time stepping from their definitions. It shares no code with the package."""

from collections import deque
from typing import NamedTuple

import numpy as np
import pandas as pd
from helpers import built_once, empty, laplacian, machines_of

import pypsa_rocof as pr

CONTAINMENT = [(0.015, 0), (0.2, 0.05), (0.5, 1)]


@built_once
def one_area(mws, load, snapshots=1, **infeed):
    """One bus with so much inertia that never trips, and an infeed that may. Each MW of that saves 40."""
    n = empty()
    n.set_snapshots(range(snapshots))
    n.add("Bus", "a", v_nom=400)
    n.add("Load", "load", bus="a", p_set=load)
    machines = {"rated_mva": mws / 5, "inertia_constant": 5, "contingency": False, "reserve_max": 0}
    n.add("Generator", "machines", bus="a", p_nom=2 * load, p_min_pu=0.01, marginal_cost=40, **machines)
    n.add("Generator", "infeed", bus="a", contingency=True, **infeed)
    return n


class Provider:
    """The share that one product gives, for each of some paths."""

    def __init__(self, product, paths, step):
        self.product, self.step, self.seen = product, step, deque(maxlen=round(product.delay / step) + 1)
        self.share, self.called = np.zeros(paths), np.full(paths, np.inf)

    def advance(self, time, deviation):
        own, span = self.product, max(self.product.response_time - self.product.delay, 1e-9)
        self.seen.append(deviation)
        if own.curve:
            hertz, shares = np.array(own.curve).T
            target = np.interp(self.seen[0], hertz, shares) if len(self.seen) == self.seen.maxlen else 0.0
            now = np.interp(deviation, hertz, shares) > 0
        else:
            now = (deviation >= own.trigger) if own.trigger else True
        self.called = np.where(now, np.minimum(self.called, time), self.called)
        if not own.curve:
            target = 1.0 * (time >= self.called + own.delay - 1e-9)
        target = np.where(time >= self.called + (own.duration or np.inf), 0.0, target)
        self.share = self.share + np.clip(target - self.share, -self.step / span, self.step / span)
        return self.share


class Protection:
    """Whether one relay is open, for each of some paths."""

    def __init__(self, relay, paths, step):
        self.relay, self.opened = relay, np.full(paths, np.inf)
        self.seen = deque([0.0], maxlen=round((relay.window or 0) / step) + 1)

    def advance(self, time, deviation):
        own = self.relay
        self.seen.append(deviation)
        if own.rocof:
            deviation = (deviation - self.seen[0]) / own.window
        reached = deviation > (own.rocof or own.deviation) * (1 + 1e-6)
        self.opened = np.where(reached, np.minimum(self.opened, time + own.delay), self.opened)
        return time >= self.opened - 1e-9


def centre_paths(security, mws, load, loss, held, seconds=40.0, step=0.002):
    """The nadir of one area at many schedules at once, and whether load is shed. `held` is by product."""
    loss, mws, *held = np.broadcast_arrays(np.array(loss, float), mws, *held)
    providers = [Provider(own, loss.shape, step) for own in security.response]
    relays = [Protection(own, loss.shape, step) for own in security.relays]
    fall, nadir, shed = np.zeros(loss.shape), np.zeros(loss.shape), np.zeros(loss.shape, bool)
    for time in np.arange(0, seconds, step):
        short = loss - security.load_damping * load * fall
        short -= sum(mw * own.advance(time, fall) for mw, own in zip(held, providers, strict=True))
        for own in relays:
            is_open, is_load = own.advance(time, fall), own.relay.kind == "load"
            short += is_open * (own.relay.mw or own.relay.share * load) * (-1 if is_load else 1)
            shed |= is_open & is_load
        fall = fall + step * short * security.frequency / (2 * mws)
        nadir = np.maximum(nadir, fall)
    return nadir, shed


class Stepped(NamedTuple):
    times: np.ndarray
    buses: pd.DataFrame  # Hz below nominal
    centre: np.ndarray
    opened: dict  # by relay: the first time
    disconnected: dict  # by relay: MW

    @property
    def nadir(self):
        return max(self.buses.max(axis=None), self.centre.max())


def stepped(n, security, losses, unit=None, seconds=20.0, step=0.001, grid=None):
    """A fall in the first snapshot, with every bus. `losses` are (s, bus, MW), and `unit` is a machine that goes.

    The products give what they hold. A unit's reserve is read as one more product, at its rotor.
    """
    grid, when = laplacian(n) if grid is None else grid, n.snapshots[0]
    online = machines_of(n).drop([unit], errors="ignore")
    running = (n.generators_t.status.loc[when].reindex(online.index) > 0.5) | ~online.committable
    online = online[online.bus.isin(grid.index) & running]
    pull, mass = (online.mva / online.x).to_numpy(), online.energy.to_numpy() / (np.pi * security.frequency)
    feeds = (grid.index.to_numpy()[:, None] == online.bus.to_numpy()) * pull
    weights = np.linalg.solve(grid.to_numpy() + np.diag(feeds.sum(axis=1)), feeds)  # bus x machine
    seen = dict(zip(grid.index, weights, strict=True)) | {None: mass / mass.sum()}
    springs, load = np.diag(pull) - feeds.T @ weights, n.loads.p_set.copy()
    load.update(n.loads_t.p_set.loc[when])
    load = load.groupby(n.loads.bus).sum().reindex(grid.index, fill_value=0.0)

    acting = []  # what it is, where it measures, how its MW fall on the rotors, and the MW
    for own in (own for own in security.response if own.direction != "down"):
        for bus in own.buses or [None]:
            bought = n.buses_t.get(own.series[0], pd.DataFrame(index=n.snapshots)).loc[when]
            mw = own.held / len(own.buses or [None]) + (bought.sum() if bus is None else bought.get(bus, 0.0))
            acting += [(Provider(own, (), step), seen[bus], seen[bus], mw)] if bus in seen else []
    for name, mw in n.generators_t.get("reserve", pd.DataFrame(index=n.snapshots)).loc[when].items():
        if name in online.index and mw > 0:
            row = n.generators.loc[name].dropna()
            curve = (
                [(row.get("response_deadband", 0), 0), (row.response_full_at, 1)] if "response_full_at" in row else None
            )
            own = pr.Response(name, row.get("response_time", 10), 0, row.get("response_delay", 0), curve=curve)
            acting.append((Provider(own, (), step), seen[row.bus], 1.0 * (online.index == name), mw))
    for own in security.relays:
        for bus in (bus for bus in own.buses or [None] if bus in seen):
            mw = own.mw / len(own.buses or [None]) if own.mw else own.share * (load.sum() if bus is None else load[bus])
            acting.append((Protection(own, (), step), seen[bus], seen[bus], mw if own.kind == "load" else -mw))

    times, (lag, slowing), path = np.arange(0, seconds, step), np.zeros((2, len(mass))), []
    for time in times:
        path.append(hertz := slowing / (2 * np.pi))
        short = sum(mw * seen[bus] for start, bus, mw in losses if time >= start - 1e-9) - springs @ lag
        short = short - seen[None] * security.load_damping * load.sum() * (seen[None] @ hertz)
        for own, measures, shares, mw in acting:
            short = short - mw * shares * own.advance(time, measures @ hertz)
        slowing = slowing + step * (short / mass - security.damping * (slowing - seen[None] @ slowing))
        lag = lag + step * slowing
    opened, disconnected = {}, {}
    for own, *_, mw in (entry for entry in acting if isinstance(entry[0], Protection) and entry[0].opened < seconds):
        opened[own.relay.name] = min(opened.get(own.relay.name, np.inf), float(own.opened))
        disconnected[own.relay.name] = disconnected.get(own.relay.name, 0.0) + abs(mw)
    buses = pd.DataFrame(np.array(path) @ weights.T, times, grid.index)
    return Stepped(times, buses, np.array(path) @ seen[None], opened, disconnected)


def random_mix(rng, loss, rocof, buses=(None,)):
    """Products that hold about one and a half times a loss, and relays that its RoCoF and its nadir may open."""

    def place():
        return None if (bus := rng.choice(buses)) is None else [bus]

    def product(k):
        delay, span = rng.choice([0, 0.25, 0.5, 1.2]), rng.choice([0.3, 0.5, 2, 7])
        knee = [(0.015, 0), (rng.uniform(0.05, 0.2), rng.uniform(0, 0.3)), (rng.uniform(0.3, 0.6), 1)]
        called = [{"curve": knee}, {"curve": [(0, 0), (0.4, 1)]}, {"trigger": rng.uniform(0.05, 0.4)}, {}][
            rng.integers(4)
        ]
        lasts = {"duration": delay + rng.uniform(0.2, 8)} if k > 1 and rng.random() < 0.6 else {}
        held = loss * (rng.uniform(0.7, 0.9) if k < 2 else rng.uniform(0.1, 0.4))
        return pr.Response(f"p{k}", delay + span, 1, delay, held=held, buses=place(), direction="up", **called, **lasts)

    fast = {"rocof": rocof * rng.uniform(0.5, 1.3), "window": rng.choice([0.2, 0.5]), "delay": rng.choice([0, 0.15])}
    relays = [
        pr.Relay("mains", "generation", mw=0.2 * loss, buses=place(), **fast),
        pr.Relay("low", "generation", mw=0.15 * loss, deviation=rng.uniform(0.2, 0.9), buses=place()),
        pr.Relay("stage", "load", mw=0.3 * loss, deviation=rng.uniform(0.4, 1.2), delay=0.2, buses=place()),
    ]
    return {"response": [product(k) for k in range(4)], "relays": [own for own in relays if rng.random() < 0.7]}


def random_market(seed):
    """Settings with two products, and perhaps a relay."""
    rng = np.random.default_rng(seed)

    def product(name, span, price):
        knee = [(0.015, 0), (rng.uniform(0.1, 0.2), 0.05), (rng.uniform(0.25, 0.5), 1)]
        called = [{"curve": knee}, {"trigger": rng.uniform(0.05, 0.35)}, {"curve": [(0.02, 0), (0.3, 1)]}, {}]
        delay = rng.choice([0.1, 0.5])
        return pr.Response(name, delay + span, price, delay, **called[rng.integers(3 if name == "fast" else 4)])

    response = [product("fast", 0.5, rng.uniform(12, 40)), product("slow", rng.choice([1, 3, 6]), rng.uniform(4, 14))]
    relays = [
        [],
        [pr.Relay("mains", "generation", mw=rng.uniform(50, 300), rocof=rng.uniform(0.2, 0.4), window=0.5)],
        [pr.Relay("low", "generation", mw=rng.uniform(50, 300), deviation=rng.uniform(0.4, 0.58))],
        [pr.Relay("stage", "load", share=0.05, deviation=0.5, delay=0.2)],
    ][rng.integers(4)]
    limits = {"nadir_limit": 0.6, "load_damping": rng.choice([0.01, 0.02]), "rocof_limit": 2}
    return {"frequency": 50, "reserve": False, "response": response, "relays": relays, **limits}


def cheapest_by_brute_force(security, mws, load, losses, mixes=26):
    """The least that response and the infeed given up can cost, over a grid of losses and of the two products' mix."""
    loss, mix = (grid.ravel()[:, None] for grid in np.meshgrid(losses, np.linspace(0, 1, mixes)))
    low, high = np.zeros(loss.shape), np.full(loss.shape, 4.0 * max(losses))
    for _ in range(3):
        total = low + (high - low) * np.linspace(0, 1, 14)
        held = [total * mix, total * (1 - mix)]
        nadir, shed = centre_paths(security, mws, load, loss, held, seconds=60, step=0.005)
        secure = (nadir <= security.nadir_limit) & ~shed
        first = np.where(secure.any(axis=1), secure.argmax(axis=1), -1)[:, None]
        low, high = np.take_along_axis(total, np.maximum(first - 1, 0), 1), np.take_along_axis(total, first, 1)
        high[first < 0] = low[first < 0] = 1e6
    prices = [own.price for own in security.response]
    return (high * (mix * prices[0] + (1 - mix) * prices[1]) + 40 * (max(losses) - loss)).min()
