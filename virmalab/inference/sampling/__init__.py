"""Monte Carlo inference: independent histories, and Markov chains over histories given evidence.

Nothing is generated or compiled for a particular model. From the top:

| Modules | Job |
|---|---|
| `estimates`, `ranges` | the figures that studies ask for, their errors, and bounds on what was never seen |
| `forward`, `summaries` | independent histories, in chunks that any worker may run |
| `long_run`, `time_scales` | longer histories, for what lies past the horizon |
| `mcmc`, `moves`, `chain`, `particles`, `diagnostics` | Markov chains, from all of them down to one move |
| `beliefs` | the filter inside each history of a predictive policy |
| `machine`, `assembly` | the instructions of a network, and the numbers of one case |
| `dynamics`, `stays`, `lowering`, `primitives` | one slice as a function of uniform random numbers |
| `kernel`, `variates` | the interpreter, which runs each instruction on many histories at once |
"""
