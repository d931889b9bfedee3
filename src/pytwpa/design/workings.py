"""The parts behind a `Design`, which other modules reach through `workings_of`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pytwpa.design.device import Device
from pytwpa.design.document import Document
from pytwpa.design.pumping import Pumping
from pytwpa.design.schema import Specification


@dataclass(frozen=True, eq=False)
class Workings:
    """Each part uses only those before it."""

    document: Document
    device: Device
    pumping: Pumping

    @classmethod
    def of(cls, device: Device) -> "Workings":
        return cls(device.document, device, Pumping(device))

    @property
    def spec(self) -> Specification:
        return self.document.spec

    def with_values(self, values: Mapping[str, Any]) -> "Workings":
        return Workings.of(self.device.for_document(self.document.with_values(values)))
