virmalab: 1
name: Two branches of two units
description: >
  Lair (2011), sections 2.5.3.3 and 2.5.4.4. The sound unit of a stopped branch cannot fail. It is either
  frozen, or still ageing.

time: {unit: year, step: 2, horizon: 20}

contexts:
  idle:
    states: [frozen, ageing]

components:
  first:
    copies: 2
    states: [ok, failed]
    ages_when: idle == ageing or not stopped
    hazard:
      ok: never if stopped else weibull(shape=1.5, scale=30)
  second:
    copies: 2
    states: [ok, failed]
    ages_when: idle == ageing or not stopped
    hazard:
      ok: never if stopped else weibull(shape=2, scale=20)

variables:
  stopped:
    copies: 2
    value: first == failed or second == failed
  down: all(stopped)

actions:
  renew:
    copies: 2
    when: down
    effect:
      first: ok if first == failed else unchanged
      second: ok if second == failed else unchanged

indicators:
  failures: down
