"""Learning from data: likelihoods, their maximisation, intervals, EM and posteriors."""
