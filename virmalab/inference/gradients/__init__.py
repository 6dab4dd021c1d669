"""Exact derivatives of measures and of log-likelihoods, by any number of parameters.

The parameters theta enter the exact engine only through its coefficients c, the vector of all its probabilities
and rewards. So the derivative of a quantity Q is the chain rule:

    dQ/dtheta_j = sum over the slots k of  dQ/dc_k * dc_k/dtheta_j

The first factor is reverse mode: one backward pass of the engine gives it for every slot (`exact/chain.py`). The
second is forward mode: a coefficient is a short expression of a few parameters, so this Jacobian is sparse.

| Module | Holds |
|---|---|
| `chain_rule` | the product of the two factors, for a log-likelihood and for measures |
| `tangents` | dc/dtheta: the derivatives of expressions |
| `obstacles` | the parameters that have no derivative, and why |
"""

from virmalab.inference.gradients.chain_rule import Gradient, log_likelihood_gradient, measure_gradients
from virmalab.inference.gradients.obstacles import Obstacle, stepped_names

__all__ = ["Gradient", "Obstacle", "log_likelihood_gradient", "measure_gradients", "stepped_names"]
