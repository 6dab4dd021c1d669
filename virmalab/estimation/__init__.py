"""Learning from data: likelihoods, their maximisation, intervals, EM, posteriors, and changes over time.

A module imports only those above it. `lifetimes` stands apart: it fits a law to a table, with no model.

    likelihood          log L of records at some parameter values, its gradient, and expected counts
    own_values          covariates: what may be free beside them, and a prognosis of each unit at its own
    noise               readings that the model can only take for noise
    parameters          what is free, and the transforms between its values and coordinates without constraints
    optimizer           a local maximum over coordinates, and the covariance there
    maximum_likelihood  a checked problem and its starting points; EM; searches until two agree
    intervals           Wald and profile intervals; the delta method, from the estimates to a model's figures
    posterior           priors, and Metropolis-Hastings chains
    uncertainty         the draws that a fit leaves in its model; `interval_draws` makes them from its intervals
    refined_records     records on finer steps and cells
    continuous_fit      the maximum in continuous time; `continuous_prognosis` does the same for times left
    arrivals            when each part of the records became known
    drift               sequential tests for a change, their thresholds, and the refits that follow
"""
