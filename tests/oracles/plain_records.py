"""The records of a model, filtered and simulated by the enumeration of `plain_evaluator`."""

from collections import defaultdict

from tests.oracles.plain_evaluator import Moment, PlainModel, jointly, label


class Recorded(PlainModel):
    """A row is what each of some nodes may have been. Inspections and actions are in every row."""

    def __init__(self, sections, columns, overridden):
        super().__init__(sections)
        self.columns, self.overridden, self.text = columns, overridden, str(self.sections)
        self.events = self.inspections | self.actions
        self.whens = {name: body["when"] for name, body in self.events.items()}
        self.nodes = [*self.components, *self.variables, *self.events]

    def mentions(self, call):
        return call in self.text

    def new(self):
        belief, last = defaultdict(float), {name: 0 for name in self.nodes if self.mentions(f"since({name})")}
        for stays, p in jointly({name: self.starts(name) for name in self.components}):
            before = {
                name: self.at_first(name, stays) for name in self.nodes if self.mentions(f"prev({name})")
            }
            belief[self.key(self.with_laws(stays, 0), before, last, True)] += p
        return belief

    def ways(self, belief, number, forced):
        """Each way through a slice: the state after it, its probability, and what the nodes were."""
        for name, body in self.events.items():
            body["when"] = label(forced.get(name, self.whens[name]))
        t = number * self.step
        for (stays, before, last, _), p in self.aged(belief, t - self.step).items():
            moment = Moment(self, t, dict(stays), dict(before), dict(last))
            for drawn, q in self.readings(moment, {}):
                moment.drawn = drawn
                values = {name: label(moment.named(name)) for name in self.nodes}
                now = {name: moment.named(name) for name, _ in before}
                made = dict(last) | {name: t for name, _ in last if drawn[name] not in (False, "unmeasured")}
                for new, r in jointly({name: self.effects(name, moment) for name in self.components}):
                    yield self.key(self.with_laws(new, t), now, made, True), p * q * r, values

    def given(self, belief, number, row, forced=None):
        if forced is None:
            forced = {name: row[name] != {self.idle(name)} for name in self.overridden if row}
        after = defaultdict(float)
        for state, p, values in self.ways(belief, number, forced):
            if all(values[name] in cell for name, cell in row.items()):
                after[state] += p
        return after

    def idle(self, name):
        return "false" if name in self.actions else "unmeasured"

    def simulated(self, slices, chance):
        """The events that the table overrides come at random."""
        (state,) = chance.choices(list(new := self.new()), new.values())
        for number in range(1, slices + 1):
            ways = list(
                self.ways({state: 1}, number, {name: chance.random() < 0.4 for name in self.overridden})
            )
            ((state, _, values),) = chance.choices(ways, [way[1] for way in ways])
            row = {
                name: {values[name]} for name in self.columns if name in self.events or chance.random() < 0.5
            }
            for name in (node for node in self.components if node in row and chance.random() < 0.3):
                row[name].add(chance.choice(self.states[name]))
            yield row
