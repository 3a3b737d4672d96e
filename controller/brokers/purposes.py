"""Why a head-end asks for a path. Each purpose has only the fields that it needs."""

from msgspec import Struct

from controller.admission.route import Route
from controller.brokers.records import Claim, Placement
from topologies.model import Arc


class _Defaults:
    """What a purpose means to the PCE, unless it says otherwise. These are not fields."""

    __slots__ = ()
    current: Route | None = None
    """Where the flow is now."""
    stays = False
    """Whether to keep that route if it has the bandwidth."""
    avoid: tuple[Arc, ...] = ()
    """Links that would harm the flow."""
    spare: Claim | None = None
    """What must be left for another flow, which has not booked it yet."""
    other_half: Placement | None = None
    preempts = True
    is_repair = False

    @property
    def ends_victims(self) -> bool:
        """A repair only borrows from its victims, which then wait for bandwidth."""
        return not self.is_repair


class _Purpose(Struct, _Defaults, frozen=True, tag=True, omit_defaults=True):
    pass


class New(_Purpose, frozen=True):
    avoid: tuple[Arc, ...] = ()


class TryWayBack(_Purpose, frozen=True):
    """A dry run of a two-way call. The first direction would take links, a meter and labels."""

    spare: Claim
    other_half: Placement
    avoid: tuple[Arc, ...] = ()


class NewRate(_Purpose, frozen=True):
    current: Route | None
    stays: bool


class Start(_Purpose, frozen=True):
    """An advance reservation is due."""

    current: Route
    preempts: bool
    stays = is_repair = True

    @property
    def ends_victims(self) -> bool:
        """This is the pre-emption that was put off when it was admitted."""
        return self.current.deferred


class Repair(_Purpose, frozen=True):
    current: Route | None
    avoid: tuple[Arc, ...] = ()
    prefer: Route | None = None
    """A path, and backup paths, each to be taken if it fits."""
    noticed_at: int | None = None
    """The place on its path from which the repair works its way upstream."""
    is_repair = True


class DropBackups(_Purpose, frozen=True):
    """One of them was withdrawn."""

    current: Route
    stays = is_repair = True
    preempts = False


class MakeWay(_Purpose, frozen=True):
    """It is being pre-empted."""

    current: Route
    spare: Claim
    preempts = False


class Revert(_Purpose, frozen=True):
    current: Route
    avoid: tuple[Arc, ...]
    prefer: Route | None
    is_repair = True
    preempts = False


Purpose = New | TryWayBack | NewRate | Start | Repair | DropBackups | MakeWay | Revert
