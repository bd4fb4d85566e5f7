"""Large sparse programs by `interior_point` and by IPOPT, in float64.

    python benchmarks/programs.py [NAME ...] [--size FACTOR] [--solver lbfgs]

qnjax gets the plain functions and no options. IPOPT gets exact sparse derivatives from CasADi, and
the time to build those is not counted. `fleet` is 256 short swings by `vmap`, beside a loop.
"""

import argparse
import itertools
from collections.abc import Callable
from typing import NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from timing import seconds

import qnjax

ONE = np.ones(1)


class Program(NamedTuple):
    """`parts(xp, p, *blocks)` gives the terms of f, and lists of equalities and inequalities.

    xp is jax.numpy or casadi.
    """

    parts: Callable
    start: list  # A vector for each block of variables.
    lower: list
    upper: list
    rows: np.ndarray = np.zeros(1)  # A value of p for each problem.

    def flat(self, blocks):
        return np.concatenate(
            [
                np.broadcast_to(block, len(like))
                for block, like in zip(blocks, self.start, strict=False)
            ]
        ).astype(float)

    def at(self, xp, z, p):
        ends = np.cumsum([0, *map(len, self.start)]).tolist()
        return self.parts(xp, p, *(z[a:b] for a, b in itertools.pairwise(ends)))


def trapezoids(h, states, rates):
    return [s[1:] - s[:-1] - h / 2 * (r[1:] + r[:-1]) for s, r in zip(states, rates, strict=False)]


def swing(size, steps=400, rows=ONE):
    """A cart swings its pole upright in two seconds, and ends at the place p."""
    n, inf = int(steps * size) + 1, np.inf

    def parts(xp, p, place, angle, speed, spin, force):
        s, c = xp.sin(angle), xp.cos(angle)
        push = (0.15 * s * spin**2 + force + 2.943 * c * s) / (1 + 0.3 * s**2)
        states = place, angle, speed, spin
        ends = [state[:1] for state in states] + [
            state[-1:] - goal for state, goal in zip(states, (p, np.pi, 0, 0), strict=False)
        ]
        return (
            2 / n * force**2,
            trapezoids(2 / (n - 1), states, (speed, spin, push, -2 * (c * push + 9.81 * s))) + ends,
            [],
        )

    t = np.linspace(0, 1, n)
    return Program(
        parts,
        [t, np.pi * t, 0 * t, 0 * t, 0 * t],
        [-2, -inf, -inf, -inf, -12],
        [2, inf, inf, inf, 12],
        rows,
    )


def rocket(size):
    """Goddard's rocket, as in the COPS set. The length of a step enters every constraint."""
    n = int(400 * size) + 1

    def parts(xp, _, height, speed, mass, thrust, h):
        push = (thrust - 310 * speed**2 * xp.exp(500 * (1 - height))) / mass - height**-2
        ends = [height[:1] - 1, speed[:1], mass[:1] - 1, mass[-1:] - 0.6]
        return (
            100 * (1 - height[-1:]),
            trapezoids(h[0] / n, (height, speed, mass), (speed, push, -2 * thrust)) + ends,
            [],
        )

    t = np.linspace(0, 1, n)
    return Program(
        parts,
        [1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t, np.ones(1)],
        [0.99, -0.1, 0.5, 0, 0],
        [2, 1, 1.1, 3.5, 9],
    )


def chain(size):
    """A hanging chain. Its length is one constraint that touches every slope."""
    n = int(1000 * size) + 1
    weights = np.r_[0.5, np.ones(n - 2), 0.5] / (n - 1)

    def parts(xp, _, height, slope):
        links = weights * xp.sqrt(1 + slope**2)
        length = links.sum()[None] if xp is jnp else casadi.sum1(links)
        return (
            height * links,
            trapezoids(1 / (n - 1), [height], [slope])
            + [height[:1] - 1, height[-1:] - 3, length - 4],
            [],
        )

    t = np.linspace(0, 1, n)
    return Program(parts, [1 + 8 * t * (t / 2 - 0.25), 8 * (t - 0.25)], [-np.inf] * 2, [np.inf] * 2)


def drive(size):
    """A car passes three round obstacles."""
    n, inf = int(500 * size) + 1, np.inf

    def parts(xp, _, east, north, heading, speed, push, steer):
        states, rates = (
            (east, north, heading, speed),
            (speed * xp.cos(heading), speed * xp.sin(heading), speed * steer, push),
        )
        ends = [east[:1], north[:1], heading[:1], speed[:1] - 1, east[-1:] - 12, north[-1:]]
        clear = [(east - a) ** 2 + (north - b) ** 2 - 1 for a, b in ((3, 0.6), (6, -0.7), (9, 0.5))]
        return 8 / n * (push**2 + steer**2), trapezoids(8 / (n - 1), states, rates) + ends, clear

    t = np.linspace(0, 1, n)
    return Program(
        parts,
        [12 * t, 0 * t, 0 * t, 1.5 + 0 * t, 0 * t, 0 * t],
        [-inf] * 4 + [-2, -1],
        [inf] * 4 + [2, 1],
    )


def plate(size):
    """A plate is heated toward a pattern, within limits. No order makes it a narrow band."""
    side = int(60 * size**0.5)
    cells, wave = np.arange(side**2).reshape(side, side), np.sin(np.linspace(0, 2 * np.pi, side))
    inner, rim = cells[1:-1, 1:-1].ravel(), np.setdiff1d(cells, cells[1:-1, 1:-1])

    def parts(xp, _, warmth, heat):
        mid, around = warmth[inner], sum(warmth[inner + k] for k in (1, -1, side, -side))
        terms = ((mid - np.outer(wave, wave).ravel()[inner]) ** 2 + 1e-4 * heat**2) / side**2
        return terms, [4 * mid - around + (mid**3 - heat) / side**2, warmth[rim]], []

    return Program(parts, [np.zeros(side**2), np.zeros(inner.size)], [-np.inf, -40], [0.4, 40])


def fleet(size):
    return swing(1, 40, np.linspace(0.2, 1.5, int(256 * size)))


def ipopt(program, **options):
    """A function of a start and p that gives IPOPT's answer and its steps."""
    x0, z, p = (
        program.flat(program.start),
        casadi.SX.sym("z", sum(map(len, program.start))),
        casadi.SX.sym("p"),
    )
    terms, eq, ineq = program.at(casadi, z, p)
    sides, equalities = casadi.vertcat(*eq, *ineq), casadi.vertcat(*eq).numel()
    options = {
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "tol": 1e-9, **options},
    }
    solver = casadi.nlpsol(
        "peer", "ipopt", {"x": z, "p": p, "f": casadi.sum1(terms), "g": sides}, options
    )
    box = {"lbx": program.flat(program.lower), "ubx": program.flat(program.upper), "lbg": 0}
    box["ubg"] = np.where(np.arange(sides.numel()) < equalities, 0, np.inf)

    def solve(p, start=x0):
        least = float(solver(x0=start, p=p, **box)["f"])
        return least if solver.stats()["success"] else np.inf, solver.stats()["iter_count"]

    return solve


def ours(program, solver):
    def side(k):
        present = jax.eval_shape(lambda z: program.at(jnp, z, 0.0)[k], program.flat(program.start))
        return (lambda z, p: jnp.concatenate(program.at(jnp, z, p)[k])) if present else None

    def fun(z, p):
        return program.at(jnp, z, p)[0].sum()

    def solve(p):
        x0, lower, upper = map(program.flat, (program.start, program.lower, program.upper))
        result = getattr(qnjax, solver)(
            fun, x0, (p,), eq=side(1), ineq=side(2), lower=lower, upper=upper
        )
        _, eq, ineq = program.at(jnp, result.x, p)
        broken = jnp.concatenate(
            [*map(jnp.abs, eq), *(-c for c in ineq), lower - result.x, result.x - upper]
        ).max()
        return (
            result.x,
            jnp.where(result.success & (broken <= 1e-7), fun(result.x, p), jnp.inf),
            result.nit,
        )

    return jax.jit(
        jax.vmap(solve)
        if len(program.rows) > 1
        else lambda rows: jax.tree.map(lambda a: a[None], solve(rows[0]))
    )


def race(name, program, solver):
    peer, solve = ipopt(program), ours(program, solver)
    _, theirs = seconds(lambda: [peer(p) for p in program.rows], 3)
    first, later = seconds(lambda: solve(program.rows), 3)
    (least, steps), (_, f, nit) = np.mean([peer(p) for p in program.rows], 0), solve(program.rows)
    print(
        f"{name:7} {sum(map(len, program.start)):6} variables: {later:.3f} s, first {first:.0f} s, "
        f"{nit.mean():.0f} steps, f = {f.mean():.7g}; IPOPT {theirs:.3f} s, {steps:.0f} steps, "
        f"f = {least:.7g}"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--size", type=float, default=1)
    parser.add_argument("--solver", default="interior_point")
    chosen = parser.parse_args()
    for build in (swing, rocket, chain, drive, plate, fleet):
        if build.__name__ in chosen.names or not chosen.names:
            race(build.__name__, build(chosen.size), chosen.solver)
