virmalab: 1
name: Parallel pair with one inspection
description: Lair (2011), examples 21, 37 and 44.

time: {unit: year, step: 0.25, horizon: 20}

components:
  a:
    states: [ok, failed]
    sojourn:
      ok: weibull(shape=1.5, scale=10)
  b:
    states: [ok, failed]
    sojourn:
      ok: weibull(shape=2, scale=20)

variables:
  down: a == failed and b == failed

actions:
  renew:
    when: down or at(10)
    effect:
      a: ok if a == failed else unchanged
      b: ok if b == failed else unchanged

indicators:
  failures: down
