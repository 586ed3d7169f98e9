"""Every kind of cost that is built in, by its name."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from cosim.scenario.costs import bill, energy, feeder, ownership, plants
from cosim.scenario.costs.base import Cost

KINDS: dict[str, type[Cost]] = {
    member.model_fields["kind"].default: member
    for module in (ownership, plants, energy, bill, feeder)
    for member in vars(module).values()
    if isinstance(member, type) and issubclass(member, Cost) and hasattr(member, "account")
}
DEFAULT_COSTS = ("capital", "replacement", "energy", "loss", "peak")

if TYPE_CHECKING:
    AnyCost = Cost
else:
    AnyCost = Annotated[reduce(or_, KINDS.values()), Field(discriminator="kind")]
