"""Size limits, which are checked before any memory is allocated."""

from napari_cqm.errors import CqmError

HEADER_BYTES = 16 * 2**20
TABLE_BYTES = 256 * 2**20
#: One picture, strip, tile or chunk, which has to be decompressed in one piece.
UNPACKED_BYTES = 4 * 2**30
BANDS = 2**20
#: Sparse formats can claim any shape, and planning the tiles of a larger one would never end.
CUBE_BYTES = 2**44
VARIABLES = 100_000
#: MATLAB cell and struct arrays with more elements than this are not searched.
ELEMENTS = 1000


def describe_bytes(count: float) -> str:
    """A size for a message."""
    for power, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB")):
        if count >= 2**power:
            return f"{count / 2**power:.4g} {unit}"
    return f"{count:,.0f} bytes"


def check_unpacked(count: int, what: str) -> None:
    """Refuse a piece that is too large to decompress in memory."""
    if count > UNPACKED_BYTES:
        raise CqmError(
            f"{what} would take {describe_bytes(count)} to unpack in one piece, and the limit is "
            f"{describe_bytes(UNPACKED_BYTES)}. Save it uncompressed or in smaller chunks."
        )
