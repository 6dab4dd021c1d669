"""The exact filter that runs inside each sampled history, for `expected`, `risk` and `residual_life`.

A belief b(m, p) is a short list of *modes* m, each with a mass on every point p of one level's grid, the *axis*.
A mode is a value of all the other hidden things: states, ages, further levels. A step of a slice is a set of
edges e from m to m', each with a weight w_e(p) and a matrix G_e that moves the axis:

    b'(m', p')  is proportional to  sum_e sum_p  b(m, p) w_e(p) G_e(p, p')

To predict, through ageing or an effect, w_e is the probability of the move. To update on a reading, or on
whether an action fired, w_e is its likelihood and G_e is the identity. The expectation of f is sum b f.

`network/beliefs.py` decides what is hidden, and the order of the steps. `rules` writes each step as expressions,
`modes` works out its edges for the modes that histories meet, `kernels` applies them to every history, and
`filters` drives these. Nothing here imports the sampler, which only lends its registers.
"""
