"""``python uf2.py IMAGE.bin IMAGE.uf2``: pack an image as the file that a Pico's drive takes."""

import struct
import sys
from pathlib import Path

_BLOCK = struct.Struct("<8I476sI")
_MAGIC = (0x0A324655, 0x9E5D5157)
_END_MAGIC = 0x0AB16F30
_HAS_FAMILY = 0x2000  # the flag that says that a block names its family of chips
_RP2040 = 0xE48BFF56  # that family
_FLASH = 0x10000000  # the address of the flash memory
_PAGE = 256  # bytes


def pack(image: bytes) -> bytes:
    """Return the UF2 file, which has one block of 512 bytes for each page of the image."""
    pages = [image[start : start + _PAGE] for start in range(0, len(image), _PAGE)]
    blocks = []
    for number, page in enumerate(pages):
        place = _FLASH + number * _PAGE, _PAGE, number, len(pages)
        blocks.append(_BLOCK.pack(*_MAGIC, _HAS_FAMILY, *place, _RP2040, page, _END_MAGIC))
    return b"".join(blocks)


if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(pack(Path(sys.argv[1]).read_bytes()))
