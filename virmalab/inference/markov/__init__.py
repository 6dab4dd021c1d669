"""What lies past the horizon: stationary laws and first passage, for the long run, prognosis and beliefs.

| Module | Holds |
|---|---|
| `algebra` | plain functions of a sparse matrix: **the equations** of stationary laws and first passage |
| `calendars` | when a calendar repeats, which makes (phase, joint state) a homogeneous chain |
| `truncation` | how far ages are followed, which makes that chain finite |
| `long_run` | long-run means, endless discounted sums, and the mean time to failure |
| `time_to_failure` | the law of the time to failure from given beliefs, over a k-out-of-n tree of causes |
| `prognosis` | from the records of units to those beliefs and laws |

They load SciPy's sparse solvers, which is slow: what an ordinary evaluation imports must import them late.
"""
