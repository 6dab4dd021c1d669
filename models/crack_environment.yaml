virmalab: 1
name: Crack growth in a switching environment
description: >
  Huynh (2011), chapters 7 and 9, in arbitrary units. The crack of `crack_growth` grows eight times faster in a
  stressed environment, which is watched for free. The period of the visits, or the limit on the crack, follows it.
  The first two scenarios are the published optima. The source gives no initial size, so that value is assumed.

time: {step: 0.2, horizon: 100, continuous: false}  # the growth is drawn once in each step

parameters:
  C: 0.015            # growth in a step: exp(noise) * C * (b * sqrt(crack)) ** n * step
  n: 0.35
  b: 3.9
  stress: 6           # b is multiplied by exp(stress) in a stressed environment
  switch: 0.003       # the chance that the environment changes, in a step
  resets: true        # whether a replacement makes the environment normal again
  growth_variance: 2.53
  x0: 0.01            # size of a new crack
  d: 9                # size at which the part fails
  offset: 0.06        # the reading, on a logit scale: offset + slope * logit(crack / d) + noise
  slope: 1.25
  sigma: 0.4
  T_normal: 15        # time to the next visit, by the environment at this one
  T_stressed: 4
  M_normal: 5         # replace from this estimated size
  M_stressed: 5
  C_inspection: 8
  C_preventive: 50
  C_corrective: 100
  C_downtime: 25      # per unit of time

contexts:
  environment:        # the one in which the crack grows next; it may switch before the first step too
    states: [normal, stressed]
    initial: {stressed: switch, normal: rest}
    transitions:
      normal: {stressed: switch}
      stressed: {normal: switch}
  at_last_visit:
    states: [normal, stressed]

levels:
  crack:
    initial: x0
    growth: >
      per_step(lognormal(
      mu=log(C * (b * exp(stress * (environment == stressed)) * sqrt(crack)) ** n * step),
      sigma=sqrt(growth_variance)))
    grid: {to: d, cell: d / 40}

variables:
  part:
    states: [working, failed]
    value: failed if crack >= d else working

inspections:
  weather:
    of: environment
  visit:
    of: part
    when: since(visit) >= (T_normal if at_last_visit == normal else T_stressed)
  ultrasound:
    of: offset + slope * log(crack / (d - crack))
    noise: normal(sigma=sigma)
    when: visit == working

actions:
  replace:
    when: >
      visit == failed
      or visit == working and expected(crack) >= (M_normal if weather == normal else M_stressed)
    effect: {crack: initial, environment: initial if resets else unchanged}
  book:
    when: done(visit)
    effect: {at_last_visit: normal if weather == normal or replace and resets else stressed}

failure: part == failed

indicators:
  cost:
    inspection: C_inspection * done(visit)
    replacement: replace * (C_corrective if part == failed else C_preventive)
    downtime: C_downtime * step * (part == failed and not replace)

scenarios:
  period_by_environment: {}
  limit_by_environment: {T_normal: 8, T_stressed: 8, M_normal: 7.5, M_stressed: 1.5}
  periodic: {T_normal: 8, T_stressed: 8}

search:
  vary:
    T_normal: {from: 10, to: 20, step: 5}
    T_stressed: {from: 2, to: 6, step: 2}
  minimize: [long_run(rate(cost))]
