virmalab: 1
name: Crack growth with ultrasonic readings
description: >
  Huynh (2011), chapters 7 and 8, in arbitrary units. A crack grows by a randomised Paris-Erdogan law, and is
  measured with noise. A failure waits for the next visit. The default is the published optimum of quantile-based
  inspection. The source gives no initial size, so that value is assumed, and the other scenarios are illustrative.

time: {step: 1, horizon: 100, continuous: false}  # the growth is drawn once in each step

parameters:
  C: 0.0047           # growth in a step: exp(noise) * C * (b * sqrt(crack)) ** n * step
  n: 0.35
  b: 3.9
  growth_variance: 4.8326
  x0: 0.01            # size of a new crack
  d: 6                # size at which the part fails
  offset: 0.06        # the reading, on a logit scale: offset + slope * logit(crack / d) + noise
  slope: 1.25
  sigma: 0.25
  T: 5                # period of the visits, or of block replacement
  M: 2.5              # replace from this size
  q: 0.9915           # quantile: the chance of lasting until the next visit
  C_inspection: 5
  C_preventive: 50
  C_corrective: 100
  C_downtime: 250     # per unit of time

contexts:
  policy:
    states: [quantile, periodic, block]
  acting_on:          # what is compared with M
    states: [estimate, raw_reading, true_size]

levels:
  crack:
    initial: x0
    growth: per_step(lognormal(mu=log(C * (b * sqrt(crack)) ** n * step), sigma=sqrt(growth_variance)))
    grid: {to: d, cell: d / 40}

variables:
  part:
    states: [working, failed]
    value: failed if crack >= d else working

inspections:
  visit:
    of: part
    when: risk(within=step) > 1 - q if policy == quantile else every(T)
  ultrasound:
    of: offset + slope * log(crack / (d - crack))
    noise: normal(sigma=sigma)
    when: visit == working and policy != block

actions:
  correct:
    when: visit == failed
    effect: {crack: initial}
  prevent:
    when: >
      visit == working and (policy == block or M <= (
      expected(crack) if acting_on == estimate
      else d / (1 + exp(-ultrasound)) if acting_on == raw_reading
      else crack))
    effect: {crack: initial}

failure: part == failed

indicators:
  cost:
    inspection: C_inspection * done(ultrasound)
    replacement: C_preventive * prevent + C_corrective * correct
    downtime: C_downtime * step * (part == failed and not correct)

scenarios:
  quantile: {}
  periodic: {policy: periodic}
  block: {policy: block, T: 15}

search:
  vary:
    q: [0.98, 0.9915, 0.995]
    M: {from: 1.5, to: 3.5, step: 1}
  minimize: [long_run(rate(cost))]
