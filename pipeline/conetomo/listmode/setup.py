"""From events and options to their system. `Volume` and `Sky` fill in what differs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from conetomo.graph.schedule import Cost
from conetomo.listmode.model.instrument import surveyed_events
from conetomo.listmode.system import EventSystem
from conetomo.model.arrays import Array
from conetomo.model.events import EventData
from conetomo.model.grid import Bounds, Size
from conetomo.model.images import Frame
from conetomo.solvers.blocks import Image
from conetomo.store.paths import Place

# The largest fraction of the events that a template starts with.
_MOST_BACKGROUND = 0.95


class FittedTemplate(Protocol):
    """What a system needs of a `sky.template.Template`."""

    @property
    def events(self) -> float: ...

    @property
    def seconds(self) -> float | None: ...

    def __call__(self, rows: Array) -> Array: ...

    def over_flat(self, rows: Array) -> Array: ...


@dataclass(frozen=True)
class Wanted:
    """What a system is asked for. `earlier` has the settings of iterations that are to go on, whose
    defaults stay as they were. A method that `is_penalised` needs a background in the model.

    `template` fits the run that `--background` names, and gives its checksum too. `is_background`
    says that the data are such a run.
    """

    data: EventData
    size: Size | None
    bounds: Bounds | None
    options: Mapping[str, Any]
    progress: bool = False
    subsets: int = 1
    is_penalised: bool = False
    earlier: Mapping[str, Any] = field(default_factory=dict)
    template: Callable[["Setup"], tuple[FittedTemplate, str]] | None = None
    is_background: bool = False


class Setup(ABC):
    """Making one reads the events once, and fixes the image's `frame`. That is enough for a plan.

    `prepare` then works out the model: its `settings`, which saved iterations must share, and the
    `facts` that the image records besides. `value_units` is empty if the image is in counts.

    `lines` labels the image's first dimension, if it has one. Its `line_name` is "line", or
    "energy" for the bins of a continuous spectrum, which the model takes as lines.
    """

    frame: Frame
    settings: dict[str, Any]
    facts: dict[str, Any]
    value_units: str

    def __init__(self, wanted: Wanted, columns: int | None = None) -> None:
        self.wanted, self.options = wanted, wanted.options
        self.instrument, self.rows, self.survey = surveyed_events(
            wanted.data, wanted.options, wanted.progress, columns, not wanted.is_background
        )
        bins, lines = self.instrument.bins, self.instrument.lines
        self.lines = (bins.centers if bins else lines) if len(lines) > 1 else ()
        self.line_name = "energy" if bins else "line"
        self.usable_events = self.survey.measured
        self.template: FittedTemplate | None = None
        self._template_checksum: str | None = None

    def fit_template(self) -> None:
        if self.wanted.template and self.template is None:
            self.template, self._template_checksum = self.wanted.template(self)

    def template_events(self) -> float | None:
        """The events that the background run's own rate would give, if both exposures are known."""
        if not (self.template and self.template.seconds and "exposure_seconds" in self.facts):
            return None
        return self.template.events * self.facts["exposure_seconds"] / self.template.seconds

    @abstractmethod
    def template_sensitivity(self) -> float:
        """The events from the template at a level of 1."""

    @abstractmethod
    def flat_sensitivities(self) -> Array:
        """For each line, those from a level of 1 that comes from all directions."""

    @abstractmethod
    def cost(self, name: str) -> Cost: ...

    @abstractmethod
    def prepare(self) -> None: ...

    @abstractmethod
    def pass_seconds(self) -> float:
        """About what a pass over the events takes one core. It needs `prepare`."""

    @abstractmethod
    def _system(self, folder: Place | None, prefers_numpy: bool) -> EventSystem: ...

    @abstractmethod
    def _identity(self) -> dict[str, Any]: ...

    def statistics(self, image: Image, system: EventSystem, events: int) -> dict[str, Any]:
        """What the summary says of the finished image. This may warn."""
        return {}

    def system(self, folder: Place | None, prefers_numpy: bool) -> EventSystem:
        """`folder` is one that all the workers see, for events that do not fit in their memory."""
        system = self._system(folder, prefers_numpy)
        system.frame, system.identity = self.frame, self.identity
        if self.template:
            share = (self.template_events() or self.template.events) / self.usable_events
            system.template_share = min(max(share, 0.02), _MOST_BACKGROUND)
        return system

    def identity(self) -> dict[str, Any]:
        """All that the system depends on."""
        found = {**self.settings, **self._identity(), "events": self.survey.checksum()}
        found["background_run"] = self._template_checksum
        if "exposure_seconds" in self.facts:
            found["exposure"] = f"{self.facts['exposure_seconds']:.9g}"
        return found
