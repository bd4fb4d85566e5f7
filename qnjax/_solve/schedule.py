from qnjax._solve import loop


def run(problem, x):
    return loop.finish(problem, loop.run(problem, x))
