virmalab: 1
name: Rails inspected on a free calendar
description: >
  The `rail` model, with the ultrasonic vehicle free to run in any month instead of at a fixed period. It starts
  from the cheapest periodic policy. The values are those of `rail`: calibrated to a published table of results,
  and not field data.

time: {unit: month, step: 1, horizon: 10 years, effects: next_step, continuous: false}  # calibrated on this step

parameters:
  visits:             # months in which the ultrasonic vehicle runs
    [2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32, 34, 36, 38, 40, 42, 44, 46, 48, 50, 52,
     54, 56, 58, 60, 62, 64, 66, 68, 70, 72, 74, 76, 78, 80, 82, 84, 86, 88, 90, 92, 94, 96, 98, 100,
     102, 104, 106, 108, 110, 112, 114, 116, 118, 120]
  T_renew: 2 years    # period of full renewal
  lengths: 284        # lengths of rail on the section
  bar_life: 33.6      # scale of the time to a first defect in plain rail
  weld_life: 23.7     # the same in a weld
  p_weld: 0.15        # share of lengths with a weld after renewal
  dispersion: 0.9     # normalised entropy of defect positions: 1 is uniform, 0 is a single spot
  p_weld_limit: (1 + dispersion * (lengths - 1)) / lengths
  weld_kept: 2 - 1 / p_weld_limit
  pod: 0.76           # ultrasonic detection of a defect
  false_alarm: 0.001
  pod_circuit: 0.99   # detection of a break by the track circuit
  c_break: 2.08
  c_replace: 0.59
  c_confirm: 0.01
  c_run: 3.8          # one run of the vehicle over the section
  c_renew: 68.7       # one renewal of the section

contexts:
  welded:
    states: [absent, present]
    initial: {present: p_weld, absent: rest}

components:
  bar:
    states: [sound, minor, major, broken]
    sojourn:
      sound: weibull(shape=8, scale=bar_life)
      minor: weibull(shape=1.32, scale=0.92)
      major: weibull(shape=1.87, scale=0.59)
  weld:
    states: [sound, minor, major, broken]
    sojourn:
      sound: weibull(shape=1.87, scale=weld_life) if welded == present else never
      minor: weibull(shape=1.32, scale=0.92)
      major: weibull(shape=1.87, scale=0.59)

inspections:
  us_bar:
    of: bar
    when: at(visits)
    states: [clear, unconfirmed, confirmed]
    readings: &ultrasound
      sound: {unconfirmed: false_alarm, clear: rest}
      minor: {confirmed: pod, clear: rest}
      major: {confirmed: pod, clear: rest}
      broken: clear
  us_weld:
    of: weld
    when: at(visits)
    states: [clear, unconfirmed, confirmed]
    readings: *ultrasound
  circuit_bar:
    of: bar
    states: [clear, confirmed]
    readings: &circuit
      sound: clear
      minor: clear
      major: clear
      broken: {confirmed: pod_circuit, clear: rest}
  circuit_weld:
    of: weld
    states: [clear, confirmed]
    readings: *circuit

variables:
  defect_found: us_bar == confirmed or us_weld == confirmed or circuit_bar == confirmed or circuit_weld == confirmed

actions:
  replace:
    when: defect_found and not renew
    effect:
      bar: sound
      weld: sound
      welded:
        present: weld_kept if welded == present else 1
        absent: rest
  renew:
    when: every(T_renew)
    effect: {bar: sound, weld: sound, welded: initial}

failure: bar == broken or weld == broken

indicators:
  breaks: lengths * count(bar == broken, weld == broken)
  cost:
    breaks: c_break * lengths * count(bar == broken, weld == broken)
    inspection: c_run * done(us_bar)
    confirmation: c_confirm * lengths * count(us_bar in (unconfirmed, confirmed), us_weld in (unconfirmed, confirmed))
    replacement: c_replace * lengths * replace
    renewal: c_renew * renew

search:
  vary:
    visits: {dates: {step: 1}}
    T_renew: {from: 1 year, to: 10 years, step: 1 year}
  minimize: [rate(cost)]
  subject_to: [rate(breaks) <= 5 / year]
