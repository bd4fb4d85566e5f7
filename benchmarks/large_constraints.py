"""Constraints on hundreds of variables and more, in float64.

    python benchmarks/large_constraints.py horizon [--steps 20 50]
    python benchmarks/large_constraints.py topology [--height 70]

`horizon` plans a car's drive past an obstacle by multiple shooting, with six variables and five
constraints for each step. IPOPT gets CasADi's sparse Jacobian and exact Hessian, and SLSQP gets
compiled dense derivatives. Then `sqp` plans again at each step of the drive, cold and warm.

`topology` lays out the stiffest cantilever that fills 40% of a grid twice as wide as it is high,
by the SIMP method with a density filter. One NumPy function gives the compliance and its gradient
to `lbfgs` and to NLopt's MMA, so evaluations are the measure of the work.
"""

import argparse

import casadi
import ipopt
import jax
import jax.numpy as jnp
import nlopt
import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from constraints import Family
from fitting import seconds

import qnjax

PARKED = np.array([0, 0, 0, 1.0])  # East, north, heading and speed.
VOLUME, PENALIZATION, VOID, POISSON = 0.4, 3, 1e-6, 0.3


def car(columns, before, xp):
    """The terms of the cost, the defects of Euler's steps over 4 seconds, and the clearances."""
    east, north, _, speed, push, steer = columns
    dt, (*_, heading, last) = 4 / east.shape[0], before
    rates = last * xp.cos(heading), last * xp.sin(heading), last * steer, push
    cost = dt * ((east - 6) ** 2 + north**2 + (push**2 + steer**2) / 2 + speed**2 / 10)
    defects = [
        new - old - dt * rate for new, old, rate in zip(columns, before, rates, strict=False)
    ]
    return cost, defects, ((east - 3) ** 2 + (north - 0.2) ** 2 - 1)[1:]


def in_jax(z, here):
    rows = z.reshape(-1, 6)
    return car(rows.T, jnp.vstack([here, rows[:-1, :4]]).T, jnp)


def by_ipopt(x0, limits):
    z = casadi.SX.sym("z", len(x0))
    columns = [z[k::6] for k in range(6)]
    before = [casadi.vertcat(a, column[:-1]) for a, column in zip(PARKED, columns, strict=False)]
    cost, defects, clearances = car(columns, before, casadi)
    problem = {"x": z, "f": casadi.sum1(cost), "g": casadi.vertcat(*defects, clearances)}
    solver, steps = casadi.nlpsol("solver", "ipopt", problem, ipopt.QUIET), len(x0) // 6
    tops = np.repeat([0, np.inf], [4 * steps, steps - 1])

    def solve():
        found = solver(x0=x0, lbx=-limits, ubx=limits, lbg=0, ubg=tops)
        return found["x"].full().ravel(), solver.stats()["n_call_nlp_f"]

    return solve


def horizon(steps):
    x0, limits = np.tile([*PARKED, 0, 0], steps), np.tile([np.inf] * 4 + [2, 1], steps)
    sides = {
        "eq": lambda z, here: jnp.concatenate(in_jax(z, here)[1]),
        "ineq": lambda z, here: in_jax(z, here)[2],
    }

    def cost(z, here):
        return in_jax(z, here)[0].sum()

    @jax.jit(static_argnums=0)
    def plan(solver, start, here, **options):
        return solver(cost, start, (here,), lower=-limits, upper=limits, **sides, **options)

    def counted(result):
        return result.x, result.nfev

    family = Family(cost, sides, x0, -limits, limits)
    solvers = {
        "sqp": lambda: counted(plan(qnjax.sqp, x0, PARKED)),
        "interior_point": lambda: counted(plan(qnjax.interior_point, x0, PARKED)),
        "lbfgs": lambda: counted(plan(qnjax.lbfgs, x0, PARKED)),
        "SLSQP": lambda: counted(family.slsqp(PARKED)),
        "IPOPT": by_ipopt(x0, limits),
    }
    print(f"{6 * steps} variables and {5 * steps - 1} constraints")
    for name, solve in solvers.items():
        (first, later), (x, nfev) = seconds(solve, 3), solve()
        value = family.value(x, PARKED)
        print(
            f"  {name:14} {later:.3f} s, first {first:.1f} s, {nfev} evaluations, f = {value:.7f}"
        )

    for warm in (False, True):
        result, rng, work = plan(qnjax.sqp, x0, PARKED), np.random.default_rng(0), []
        for _ in range(8):
            rows = np.reshape(result.x, (-1, 6))
            here = rows[0, :4] + 0.005 * rng.normal(size=4) * [0, 0, 1, 1]
            start = np.vstack([rows[1:], rows[-1:]]).ravel()
            result = plan(qnjax.sqp, start, here, **({"warm_start": result.state} if warm else {}))
            work.append((result.success, result.nit, result.nfev))
        good, nit, nfev = np.mean(work, axis=0)
        label = "warm" if warm else "cold"
        print(
            f"  {label} plans: {good:.0%} converge, in {nit:.0f} steps and {nfev:.0f} evaluations"
        )


def element_stiffness():
    """Of a bilinear square in plane stress, by Gauss's rule."""
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    law = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]]) / (1 - POISSON**2)
    stiffness = np.zeros((8, 8))
    for point in corners / np.sqrt(3):
        dx, dy = (corners * (1 + corners * point)[:, ::-1] / 4).T
        strain = np.zeros((3, 8))
        strain[0, ::2], strain[1, 1::2], strain[2, ::2], strain[2, 1::2] = dx, dy, dy, dx
        stiffness += strain.T @ law @ strain
    return stiffness


class Cantilever:
    """It is held along its left edge, and loaded at the middle of its right one."""

    def __init__(self, height):
        self.shape, self.element, self.values = (2 * height, height), element_stiffness(), []
        nodes = np.arange((2 * height + 1) * (height + 1)).reshape(-1, height + 1)
        corners = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], -1)
        self.freedoms = (2 * corners[..., None] + [0, 1]).reshape(-1, 8)
        self.held, self.load = 2 * (height + 1), np.zeros(2 * nodes.size)
        self.load[2 * nodes[-1, height // 2] + 1] = -1

    def filtered(self, x):
        """The filter is symmetric and keeps the volume."""
        return scipy.ndimage.gaussian_filter(
            x.reshape(self.shape), self.shape[1] / 40 + 0.5
        ).ravel()

    def __call__(self, x):
        x, free = np.asarray(x), slice(self.held, None)
        density = self.filtered(x)
        entries = np.outer(VOID + density**PENALIZATION, self.element).ravel()
        places = np.repeat(self.freedoms, 8, 1).ravel(), np.tile(self.freedoms, 8).ravel()
        matrix, u = scipy.sparse.csc_array((entries, places))[free, free], np.zeros_like(self.load)
        u[free] = scipy.sparse.linalg.spsolve(matrix, self.load[free], "MMD_AT_PLUS_A")
        energies = np.sum(u[self.freedoms] @ self.element * u[self.freedoms], axis=1)
        self.values.append(self.load @ u if x.mean() <= VOLUME * (1 + 1e-3) else np.inf)
        slopes = -PENALIZATION * density ** (PENALIZATION - 1) * energies
        return self.load @ u, self.filtered(slopes)


def by_mma(compliance, x0, most):
    def objective(x, gradient):
        value, gradient[:] = compliance(x)
        return value

    def volume(x, gradient):
        gradient[:] = 1
        return x.sum() - VOLUME * x.size

    solver = nlopt.opt(nlopt.LD_MMA, x0.size)
    solver.set_min_objective(objective)
    solver.add_inequality_constraint(volume)
    solver.set_lower_bounds(0)
    solver.set_upper_bounds(1)
    solver.set_maxeval(most)
    solver.optimize(x0)


def topology(height, most):
    x0, ours, theirs = np.full(2 * height**2, VOLUME), Cantilever(height), Cantilever(height)
    result = qnjax.lbfgs(
        ours, x0, jac=True, ineq=lambda x: VOLUME - x.mean(), lower=0, upper=1, maxfun=most
    )
    by_mma(theirs, x0, most)
    print(f"{x0.size:,} densities. lbfgs: {result.message}")
    print("The least compliance so far, among designs that exceed the volume by under 0.1%:")
    for name, problem in {"lbfgs": ours, "MMA": theirs}.items():
        counts = [count for count in (25, 50, 100, 200) if count < most] + [most]
        print(f"  {name:6}", *(f"{min(problem.values[:k]):.4f} after {k};" for k in counts))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["horizon", "topology"])
    parser.add_argument("--steps", type=int, nargs="+", default=[20, 50])
    parser.add_argument("--height", type=int, default=70)
    parser.add_argument("--evaluations", type=int, default=400)
    if (arguments := parser.parse_args()).what == "topology":
        topology(arguments.height, arguments.evaluations)
    else:
        for steps in arguments.steps:
            horizon(steps)
