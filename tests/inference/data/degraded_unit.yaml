virmalab: 1
name: Unit with a degraded mode
description: >
  Cocozza-Thivent, Desgrouas and Mercier (2006), example 1, with constant rates. The wear goes twice as fast
  once the unit is degraded, which must leave those rates as they are.

time: {step: 0.25, horizon: 100}

components:
  unit:
    states: [sound, degraded, failed]
    rates:
      sound:
        degraded: 1 / 8
        failed: hazard_rate(exponential(mean=20), wear)
      degraded:
        failed: hazard_rate(exponential(mean=10), wear)
      failed:
        sound: 1 / 2

levels:
  wear:
    growth: flow(2 if unit == degraded else unit == sound)
    grid: {to: 320, cell: 4}

actions:
  strip:
    when: unit == failed
    effect: {wear: 0}

indicators:
  availability: unit != failed
