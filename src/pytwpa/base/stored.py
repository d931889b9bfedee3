"""Labelled arrays that become an xarray Dataset only when asked, since xarray is slow to import."""

import os
import pkgutil
from collections.abc import Mapping
from functools import cached_property
from typing import (
    TYPE_CHECKING,
    Any,
    Final,
    NamedTuple,
    NotRequired,
    Self,
    TypedDict,
    TypeVar,
)

from pytwpa._version import __version__
from pytwpa.base.arrays import Array
from pytwpa.base.constants import FORMAT_VERSION
from pytwpa.base.origin import LazyOrigin, Origin

if TYPE_CHECKING:
    import xarray

    from pytwpa.design.design import Design

AnyStored = TypeVar("AnyStored", bound="Stored")


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: Array
    units: str | None = None
    attributes: Mapping[str, Any] = {}

    @property
    def labels(self) -> dict[str, Any]:
        return {**self.attributes, **({"units": self.units} if self.units else {})}


class Stamp(TypedDict):
    pytwpa_kind: str
    format_version: int
    pytwpa_version: str


def stamp(kind: str) -> Stamp:
    """Return the attributes that tell `load` what a file holds."""
    return {"pytwpa_kind": kind, "format_version": FORMAT_VERSION, "pytwpa_version": __version__}


def recorded_design(attributes: Mapping[str, Any]) -> "Design":
    """Return the design that a stored result's attributes hold."""
    origin = Origin.from_attributes(attributes)
    # Designs are a layer above results, so the way back up is by name, as the package's own
    # names are found.
    restore = pkgutil.resolve_name("pytwpa.design.design:restore")
    design: Design = restore(origin)
    return design


class StabilityAttributes(TypedDict):
    stable: int  # 1, 0, or −1 where it was not checked or could not be decided
    slowest_growth: NotRequired[float]  # that the check could see, in 1/s
    growth_rate: NotRequired[float]  # of the fastest mode
    oscillation_frequency: NotRequired[float]


class Stored:
    _origin: LazyOrigin | None = None

    def __init__(self, _variables: Mapping[str, Variable], _attributes: Mapping[str, Any]) -> None:
        self._variables: Final = _variables
        self._attributes: Final = _attributes

    @classmethod
    def _from_dataset(cls, dataset: "xarray.Dataset") -> Self:
        variables = {
            str(name): Variable(
                tuple(map(str, variable.dims)), variable.values, None, variable.attrs
            )
            for name, variable in dataset.variables.items()
        }
        return cls(variables, dict(dataset.attrs))

    def __getstate__(self) -> dict[str, Any]:
        return {"_variables": self._variables, "_attributes": self._all_attributes}

    @cached_property
    def _all_attributes(self) -> dict[str, Any]:
        """The attributes with the origin, which is written out only when it is needed."""
        return {**self._attributes, **(self._origin().attributes() if self._origin else {})}

    def design(self) -> "Design":
        """Return a design that makes this again, and needs no other file."""
        return recorded_design(self._all_attributes)

    def _values(self, name: str) -> Array:
        return self._variables[name].values

    @cached_property
    def dataset(self) -> "xarray.Dataset":
        """Everything, labelled and with units."""
        import xarray

        variables = {name: (v.dims, v.values, v.labels) for name, v in self._variables.items()}
        return xarray.Dataset(variables, attrs=self._all_attributes)

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that came with this result."""
        return tuple(self._attributes["notes"].splitlines())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `pytwpa.load` reads back."""
        from pytwpa.base.netcdf import write_variables  # defers h5py

        # Whatever the user has added to the dataset is kept too.
        source = self._from_dataset(self.dataset) if "dataset" in self.__dict__ else self
        variables = {name: (v.dims, v.values, v.labels) for name, v in source._variables.items()}
        write_variables(variables, source._all_attributes, path)


def with_origin(stored: AnyStored, origin: LazyOrigin, **attributes: Any) -> AnyStored:
    """Return a copy that records what made it, with these further attributes."""
    copy = with_attributes(stored, **attributes)
    copy._origin = origin
    return copy


def with_attributes(stored: AnyStored, **attributes: Any) -> AnyStored:
    """Return a copy with these attributes added or replaced."""
    copy = type(stored)(stored._variables, {**stored._attributes, **attributes})
    copy._origin = stored._origin
    return copy


def stable_of(stored: Stored) -> bool | None:
    """Return a result's verdict, or None. Older files have none."""
    return {1: True, 0: False}.get(int(stored._attributes.get("stable", -1)))


def values_of(stored: Stored, name: str) -> Array:
    """Return one variable's array, without building the dataset."""
    return stored._values(name)


def has_variable(stored: Stored, name: str) -> bool:
    return name in stored._variables


def attributes_of(stored: Stored) -> Mapping[str, Any]:
    return stored._attributes


def from_dataset(kind: type[AnyStored], dataset: "xarray.Dataset") -> AnyStored:
    """Return the result of this class that a dataset holds."""
    return kind._from_dataset(dataset)
