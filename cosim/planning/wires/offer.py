"""The options that a plan may choose among, and which sets of them can be built."""

from collections.abc import Iterator, Sequence

from cosim.scenario.schema.wires import Reinforcement, with_needs

Wires = frozenset[int]
"""A set of options, by their numbers."""
NO_WIRES: Wires = frozenset()


class Offer:
    """The options that are open, in an order in which each comes after all that it needs."""

    def __init__(self, listed: Sequence[Reinforcement]) -> None:
        """`listed` may include those that are built. What those exclude is not on offer."""
        built = [option for option in listed if option.built]

        def is_open(option: Reinforcement) -> bool:
            return not any(_conflict(one, other) for one in with_needs(listed, [option]) for other in built)

        self.options = [option for option in with_needs(listed, listed) if not option.built and is_open(option)]
        number_of = {option.name: number for number, option in enumerate(self.options)}
        self.needs: list[Wires] = [
            frozenset(number_of[each.name] for each in with_needs(listed, [option])[:-1] if not each.built)
            for option in self.options
        ]
        """By option, all that must stand before it does."""
        self.excludes: list[Wires] = [
            frozenset(number for number, other in enumerate(self.options) if _conflict(option, other))
            for option in self.options
        ]

    def __len__(self) -> int:
        return len(self.options)

    def of(self, wires: Wires) -> list[Reinforcement]:
        """The options of a set, in the order in which their commands run."""
        return [self.options[number] for number in sorted(wires)]

    def without(self, wires: Wires, option: int) -> Wires:
        """A set less an option, and less all that needs it."""
        return frozenset(other for other in wires if other != option and option not in self.needs[other])

    def ready_for(self, wires: Wires, option: int) -> Wires:
        """The nearest set to which an option can be added: with what it needs, and without what stands in its way."""
        for wanted in {option} | self.needs[option]:
            for other in self.excludes[wanted]:
                wires = self.without(wires, other)
        return self.without(wires, option) | self.needs[option]

    def sets(self) -> Iterator[Wires]:
        """Every set that can be built, the empty one first."""
        found = [NO_WIRES]
        yield NO_WIRES
        for option in range(len(self)):
            for wires in list(found):
                if self.needs[option] <= wires and self.excludes[option].isdisjoint(wires):
                    found.append(wires | {option})
                    yield found[-1]


def _conflict(one: Reinforcement, other: Reinforcement) -> bool:
    return other.name in one.excludes or one.name in other.excludes
