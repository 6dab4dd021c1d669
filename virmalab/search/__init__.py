"""The search for policies: minimise f_1(x), ..., f_m(x) over the policies x of a space, subject to limits.

    problem = read_problem(model, vary={"T_us": "1:12:1"})     # search.problem
    outcome = run_search(problem, Method(seed=1))              # search.driver
    for policy in outcome.front or [outcome.nearest]:          # best first in the first objective
        problem.named(policy), outcome.value(policy, problem.goals.objectives[0]), problem.with_policy(policy)

For other limits, such as a `scaled_limit`, search `replace(problem, goals=replace(problem.goals, limits=...))`.

A module imports only those above it. None is imported here, so that reading a `vary` stays quick.

    domains      the values of one variable, with its crossover and mutation
    space        `vary`, read into a space of policies
    pareto       dominance, the knee, and figures of merit for fronts
    limits       margins, and the verdict on a limit from every known error
    chances      the chance that a limit is met, under the uncertainty of a fit
    seen_bias    the verdict where no check was made, from the bias that the checks saw
    sweep_check  which points of a sweep are checked, and the verdicts at them all
    goals        objectives and limits together
    problem      the evaluation of one policy, through a prepared query
    archive      every evaluation so far, and its checkpoint on disk
    algorithms   NSGA-II, ev-MOGA, simulated annealing, enumeration; and when they stop
    confirmation the front again, on new histories and in real time
    outcome      the front, and the verdict on every policy
    robustness   whether the choice holds over other horizons, and past the ends of the ranges
    uncertain    the recommended policies under that uncertainty, and the best that is demonstrated
    driver       a whole search, on any workers; and the break-even price, which takes several
"""
