"""A model written out slice by slice as an ordinary Bayesian network.

It follows the definition of the model file and shares nothing with the engines, so each checks the other.
"""

from virmalab.files.exchange.unrolling.slices import unroll

__all__ = ["unroll"]
