"""A data range, and where it came from."""

from enum import IntEnum, StrEnum
from typing import NamedTuple


class Basis(IntEnum):
    """How far a range can be trusted, least first."""

    GUESS = 0
    BIT_DEPTH = 1
    DECLARED = 2


class RangeOrigin(StrEnum):
    """Where a range came from. Results report the value, which reads after "from"."""

    CALLER = "the caller"
    PROTOCOL = "the protocol"
    FILE = "the file"
    SCALE_FACTOR = "the file's scale factor"
    ENVI_SCALE_FACTOR = "the header's reflectance scale factor"
    #: One over the gain that every band has.
    GAIN = "the file's gain"
    WHITE_REFERENCE = "the white reference"
    #: These two say what a file can hold, not what it does hold.
    BIT_DEPTH = "the bit depth"
    UINT8 = "the uint8 type"
    #: The rest are guesses from the values.
    SIGNED_FLOATS = "float values that run from -1 to 1"
    REFLECTANCE = "float values that look like reflectance"
    LARGEST_VALUE = "the largest valid value"
    DEFAULT = "the default, as no value is above 0"

    @property
    def is_guess(self) -> bool:
        return self in (self.SIGNED_FLOATS, self.REFLECTANCE, self.LARGEST_VALUE, self.DEFAULT)

    @property
    def basis(self) -> Basis:
        if self in (self.BIT_DEPTH, self.UINT8):
            return Basis.BIT_DEPTH
        return Basis.GUESS if self.is_guess else Basis.DECLARED


class ValueRange(NamedTuple):
    """The value that stands for 1."""

    value: float
    origin: RangeOrigin

    @property
    def basis(self) -> Basis:
        return self.origin.basis
