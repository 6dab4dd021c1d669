"""Measures as formulas: the exact engine's forward-backward recursion, run over a ring in place of floats.

That recursion only adds and multiplies the engine's coefficients. So with a polynomial of the *symbols*, the
parameters that are left free, in each slot, it gives each expectation as a polynomial, or under evidence as a
ratio of two. With a truncated power series in each slot, it gives a Taylor polynomial.

| Module | Holds |
|---|---|
| `measures` | a measure, put together from its series |
| `chain` | the recursion over any ring: **the equations** |
| `arithmetic` | a vector times a sparse matrix, in each kind of ring; and the limit on the work |
| `rings` | sympy expressions as python-flint polynomials, and as power series |
| `translator` | the engine's coefficients as sympy expressions |
| `closed_form` | the result: its derivatives, where it crosses a threshold, and its text |
| `polynomials` | accurate values of polynomials that cancel badly |

It loads sympy and python-flint, which are slow to import: only the `formula` study may import it.
"""
