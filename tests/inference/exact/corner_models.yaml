# Small models, each on a few sentences of the manual. Those with a horizon are run under both `effects`.
origin:
  time: {horizon: 6}
  components:
    a:
      states: [ok, worn, failed]
      initial: {ok: 0.6, worn: rest}
      sojourn:
        ok: weibull(shape=2, scale=2 if origin(a) == ok else 4)
        worn: fixed(2) if origin(a) == worn else exponential(mean=1)
      next: {ok: {ok: 0.3, worn: rest}, worn: failed if origin(a) == ok else worn}
  actions:
    touch: {when: every(3), effect: {a: {worn: 0.2, initial: 0.3, unchanged: rest}}}
    again: {when: every(3) and a == failed, effect: {a: {ok: 0.5, unchanged: rest}}}
  indicators:
    x: {ok: origin(a) == ok, worn: origin(a) == worn, same: origin(a) == a, age: age(a)}
  failure: a == failed and origin(a) == worn
since:
  time: {step: 0.1, horizon: 0.9}
  components:
    a: {states: [ok, failed], rates: {ok: {failed: 3}}}
  inspections:
    look: {of: a, when: since(look) >= 0.3 or since(fix) == 0.1, readings: {failed: {failed: 0.7, ok: rest}}}
  actions:
    fix: {when: look == failed and since(fix) > 0.2, effect: {a: ok}}
    note: {when: 0.3 <= since(note) < 0.5}
  indicators:
    x: {look: since(look), fix: since(fix) ** 2, both: since(fix) > since(look), odd: since(fix) % 0.2 == 0}
    y: {age: age(a) > since(fix), cut: "min(since(fix), 0.3)", whole: floor(age(a) / 0.1), late: age(a) == t}
  failure: a == failed and since(look) > 0.1
saturating clocks:
  time: {horizon: 9}
  parameters: {limit: 2.5}
  components:
    a: {states: [ok, failed], transitions: {ok: {failed: 0.1 if age(a) < limit else 0.3}, failed: {ok: 0.2}}}
    b: {states: [ok, failed], initial_age: 1.5, sojourn: {ok: exponential(rate=0.2)}}
  variables:
    old: age(a) + 1 > 4
    coin: {probability: 0.3}
  actions:
    fix: {when: coin and since(fix) != 3, effect: {b: ok}}
  indicators:
    x: {a: "age(a) in (1, 4)", b: 3 >= age(b), c: -age(b) < -4, e: "max(age(a), 2) < 5"}
    y: {a: age(b) >= t - 3, c: age(a) > (5 if coin else 1), d: since(fix) * 2 == 8}
prev of each kind:
  time: {horizon: 4}
  contexts:
    z: {states: [dry, wet], initial: {wet: 0.4, dry: rest}, transitions: {dry: {wet: 0.3}, wet: {dry: 0.5}}}
  components:
    a: {states: [ok, failed], start: {failed: 0.2, ok: rest}, sojourn: {ok: "table([0.2, 0.3, 0.5])"}}
  variables:
    down: a == failed
    coin: {probability: 0.2 if prev(coin) else 0.6}
    mode: {states: [low, high], value: high if down or prev(mode) == high and coin else low}
    always: true
  inspections:
    look: {of: a, when: every(2) or prev(look) == failed}
  actions:
    fix: {when: prev(down) and not prev(fix), effect: {a: initial}}
  indicators:
    x: {z: prev(z) == z, a: prev(a) == failed, look: prev(look) == unmeasured, always: prev(always)}
    y: {mode: prev(mode) != mode, read: prev(look) == prev(a)}
prev of the calendar:
  time: {step: 0.5, horizon: 4}
  variables:
    due: every(1.25)
    early: t < 2
    toggle: not prev(toggle)
    later: prev(due)
    phase: {states: [one, two], value: two if t < 1.5 else one}
  actions:
    visit: {when: "at([0, 1.1, 1.2, 3])"}
  indicators:
    x: {a: prev(early), b: prev(later), c: since(visit), d: prev(visit), e: prev(phase) == two}
first:
  time: {step: 2, horizon: 9}
  variables:
    rain: {probability: 0.7 if prev(rain) else 0.3, first: {probability: 0.5}}
    seen: {value: rain or prev(seen), first: false}
    sure: {probability: 0.4, first: true}
    level:
      states: [low, high]
      given: [rain, prev(level)]
      table:
        true: {low: {high: 0.4, low: rest}, high: high}
        false: {low: low, high: {low: 0.6, high: 0.4}}
      first: {probabilities: {high: 0.9 if rain else 0.1, low: rest}}
    shown: {states: [low, high], value: level, first: high}
pace:
  time: {step: 0.5, horizon: 6}
  components:
    a:
      states: [ok, worn, failed]
      initial_age: 0.75
      pace: {ok: 1.5, worn: 1.25}
      sojourn: {ok: "weibull(shape=2, scale=3)"}
      hazard: {worn: "gamma(shape=2, scale=1 if t < 3 else 0.5)"}
    b:
      states: [ok, worn, failed]
      pace: {ok: 1, worn: 1, failed: 2}
      sojourn: {ok: "table([0.5, 0.25, 0.25])"}
      rates: {worn: {failed: 0.4, ok: 0.2}}
      transitions: {failed: {ok: 0.5}}
  actions:
    fix: {when: "every(1, first=0.5) and a == failed", effect: {a: ok}}
    other: {when: every(2.5), effect: {b: {ok: 0.5, unchanged: rest}}}
  indicators:
    x: {a: age(a), b: age(b) >= 1.5}
pace while frozen:
  time: {horizon: 8}
  contexts:
    z: {states: [on, off], transitions: {on: {off: 0.3}, off: {on: 0.5}}}
  components:
    a: {states: [ok, failed], ages_when: z == on, pace: {ok: 2}, sojourn: {ok: "weibull(shape=2, scale=5)"}}
  indicators: {x: age(a)}
several actions:
  time: {horizon: 4}
  components:
    a:
      states: [ok, worn, failed]
      initial: {ok: 0.8, worn: 0.2}
      start: failed
      initial_age: 2
      sojourn: {ok: "weibull(shape=2, scale=2)", worn: fixed(2.5)}
    b: {states: [ok, worn, failed], transitions: {ok: {worn: 0.4, ok: 0.1}, worn: {failed: 0.3, worn: rest}}}
  variables:
    coin: {probability: 0.5}
  actions:
    one: {when: three or a == failed, effect: {a: {initial: 0.7, unchanged: rest}, b: a}}
    two: {when: coin, effect: {a: {worn: 0.25, unchanged: rest}}}
    three: {when: b == worn, effect: {a: b if coin else unchanged, b: {ok: 0.5, unchanged: 0.5}}}
  indicators:
    x: {a: age(a), b: age(b), from: origin(a) == failed}
laws read on entry:
  time: {horizon: 5}
  contexts:
    z: {states: [dry, wet], transitions: {dry: {wet: 0.4}, wet: {dry: 0.4}}}
  components:
    a:
      states: [ok, worn, failed]
      sojourn:
        ok: weibull(shape=2, scale=1 + t + age(z)) if not harsh else fixed(1)
        worn: exponential(mean=1 if every(2) else 3 + age(a))
  variables:
    harsh: z == wet and a == ok
  actions:
    fix: {when: a == failed, effect: {a: ok, z: {wet: 0.5, unchanged: rest}}}
time in ageing:
  time: {step: 0.1, horizon: 0.8}
  components:
    a: {states: [ok, failed], transitions: {ok: {failed: 0.3 if every(0.3) else t / 10}}}
    b: {states: [ok, failed], transitions: {ok: {failed: "0.3 if every(0.2, first=0) else 0"}}}
    c: {states: [ok, failed], transitions: {ok: {failed: "0.3 if at([0, 0.35]) else 0.01"}}}
    d: {states: [ok, failed], hazard: {ok: "weibull(shape=2, scale=1) if late else never"}}
    e: {states: [ok, x, y], sojourn: {ok: fixed(0.3)}, next: {ok: x if t == 0.2 else y}}
  variables:
    late: t >= 0.3
twelfths:
  time: {unit: year, step: 1 month, horizon: 1.5}
  parameters: {period: 5 months, dates: [0.25, 26 weeks, 7 months]}
  components:
    a: {states: [ok, worn, failed], sojourn: {ok: fixed(7 months), worn: fixed(0.25)}}
  actions:
    fix: {when: a == failed and age(a) >= 1 / 6, effect: {a: ok}}
  indicators:
    x: {a: every(period), b: at(dates), c: t % period == 0, d: t // (1 / 6), e: ceil(t * 12), f: t == horizon}
    y: {a: every(0.05), b: "every(0.3, first=0.01)", c: every(never), d: "every(never, first=0.5)"}
    z: {a: t - 0.25 == 1 / 12, b: t > 5 / 12, c: t % never, d: "at([0, 9])", e: since(fix) <= 0.25}
states named like other things:
  time: {horizon: 3}
  parameters: {low: 0.3, failed: 7}
  components:
    a: {states: [b, low, failed], transitions: {b: {low: low}, low: {failed: low}}}
    b: {states: [low, b, a], transitions: {low: {b: 0.5}, b: {a: 0.5 if a == b else 0.1}}}
    c: {states: [t, step, year], transitions: {t: {step: 0.5}, step: {year: 0.5}}}
  variables:
    v: {states: [low, failed], value: low if a == low else failed}
  actions:
    fix: {when: b == a, effect: {a: b, b: low}}
  indicators:
    x: {a: failed * (a == failed), b: low == a, c: "a in (b, low)", d: c == t, e: c != step, f: v == a}
numbers and truths as states:
  time: {horizon: 3}
  components:
    a: {states: [2, 1, 0], transitions: {2: {1: 0.5}, 1: {0: 0.5}}}
    b: {states: [true, false], transitions: {true: {false: 0.3}}}
    c: {states: [1.10, 1.1, -1], initial: 1.1, transitions: {1.1: {1.10: 0.3, -1: 0.2}}}
    d: {states: [0, 1, 2], sojourn: {0: fixed(1), 1: exponential(mean=2)}}
  variables:
    v: {states: [1, 0], value: 1 if a == 0 else 0}
    w: {states: [false, true], given: [b], table: {true: {true: 0.9, false: rest}, false: false}}
  actions:
    fix: {when: a == 0, effect: {a: 2, b: true, d: a}}
  indicators:
    x: {a: a == 2, b: b == true, c: c == 1.10, d: c == -1, e: "a in (0, 1)", f: a == d, g: w == b, h: v == 1}
inspections of variables:
  time: {horizon: 3}
  components:
    a: {states: [ok, worn, failed], rates: {ok: {worn: 0.5, failed: 0.1}, worn: {failed: 0.4}}}
  variables:
    down: a == failed
    noise: {probability: 0.3}
    grade: {states: [failed, ok], probabilities: {failed: 0.8 if down else 0.1, ok: rest}}
  inspections:
    one: {of: down, states: [quiet, loud], readings: {true: {loud: 0.9, quiet: rest}, false: quiet}}
    two: {of: grade, when: one == loud, readings: {ok: failed if noise else ok}}
    three: {of: a, when: noise, states: [failed, other, ok], readings: {worn: other}}
    four: {of: noise, when: every(2)}
  indicators:
    x: {a: two == three, b: two != grade, c: three == a, d: "three not in (ok, unmeasured)", e: four == true}
    y: {a: done(two) + done(three), b: "a in (grade, three)", d: a == grade == two}
static:
  components:
    a: {states: [ok, failed], initial: {ok: 0.9, failed: 0.1}, transitions: {ok: {failed: 0.2}}}
  variables:
    p: {probability: 0.2}
    q: {rate: 0.5 if p else 2}
    n: p + 2 * q
    big: n >= 2
  indicators:
    x: {a: n ** 2, b: "count(p, q, a == failed) >= 2", c: t + horizon, d: "count(n, p)", e: not n}
    y: {a: -2 ** n, b: (n - 2) // 2, c: (n - 2) % 3, d: 1 / n if n > 0 else 0, e: n > 0 and log(n) > 0.5}
  failure: big
conditions that are numbers:
  time: {horizon: 3}
  components:
    a: {states: [ok, failed], transitions: {ok: {failed: 0.3}}}
  variables:
    p: {probability: 0.4}
    sure: {probability: a == failed}
    n: 2 * p
  indicators:
    x: {a: p == sure, b: p != (a == ok), c: p > sure, d: p == 1, e: p + p, f: -p, g: "max(p, sure)"}
spread of ages:
  time: {horizon: 5}
  components:
    a:
      states: [ok, worn, failed]
      initial: {ok: 0.5, worn: 0.5}
      initial_age: {0: 0.2, 1.5: 0.3, 2: rest}
      sojourn:
        ok: table([0.1, 0.2, 0.3, 0.4])
        worn: mixture((0.5, fixed(3)), (0.2, never), (rest, exponential(mean=1)))
  actions:
    fix: {when: age(a) >= 4 or a == failed, effect: {a: initial}}
  indicators: {x: age(a)}
minimal repair:
  time: {horizon: 6}
  components:
    a:
      states: [ok, worn, failed]
      initial_age: 1
      sojourn: {ok: "weibull(shape=2, scale=4)", worn: "weibull(shape=3, scale=2)"}
  variables:
    coin: {probability: 0.5}
  actions:
    patch: {when: coin, effect: {a: resume}}
    renew: {when: every(4), effect: {a: {ok: 0.5, unchanged: rest}}}
  indicators:
    x: {age: age(a), from: origin(a) == worn}
copies:
  time: {horizon: 3}
  components:
    a: {copies: 3, states: [ok, failed], transitions: {ok: {failed: 0.1 + 0.1 * age(a) + 0.2 * (a_1 == failed)}}}
  actions:
    fix: {when: count(a == failed) >= 2, effect: {a: ok if a == failed else unchanged}}
  indicators:
    x: {a: max(age(a)), b: all(a == ok), c: sum(age(a) * (a == ok))}
    y: count(a == failed and count(a == failed) > 1)
comparisons that are ruled out first:
  time: {horizon: 4}
  parameters: {zero: 0, shape: 1.5}
  components:
    a:
      states: [ok, failed]
      ages_when: t == 0 or age(b) / t < 1
      sojourn: {ok: "weibull(shape=2, scale=2 if age(b) > 0 and t / age(b) < 2 else 4)"}
    b: {states: [ok, failed], transitions: {ok: {failed: 0.3}, failed: {ok: 0.6}}}
  variables:
    share: age(a) / age(b) if age(b) > 0 else 0
    ahead: share > 1 or zero > 0 and 1 / zero > 1
  inspections:
    look: {of: a, when: age(b) >= 1 and sqrt(age(b) - 1) < 1}
  actions:
    fix: {when: age(a) > 0 and (age(a) - 1) ** shape / age(a) < 0.2, effect: {a: ok if share < 1 else failed}}
  indicators:
    x: {a: share >= 1, b: prev(ahead), c: since(fix) + since(look), d: "1 <= age(a) < 4 / age(a)"}
  failure: a == failed and (age(b) == 0 or t % age(b) == 0)
